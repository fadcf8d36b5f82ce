"""This module merges a task's log from the worker's file and each triggerer's, as they grow."""

from __future__ import annotations

import json
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path


@dataclass(frozen=True)
class Line:
    """A line is one parsed record of a task's log."""

    at: datetime
    level: str
    logger: str
    text: str


class TaskLog:
    """This class reads the log of one try of a task, in order of time."""

    def __init__(self, folder: Path, attempt: int) -> None:
        self._folder = folder
        self._pattern = f"attempt={attempt}.log*"
        self._lines_followed: dict[Path, int] = {}

    def text(self) -> str:
        """Return the whole log so far."""
        return "\n".join(line.text for line in self._read(skipping={}))

    def follow(self) -> list[Line]:
        """Return the lines that were written since the last call."""
        return self._read(skipping=self._lines_followed)

    def _read(self, skipping: dict[Path, int]) -> list[Line]:
        lines = []
        for path in self._folder.glob(self._pattern):
            *whole, _unfinished = path.read_bytes().split(b"\n")
            lines += [_parse(record) for record in whole[skipping.get(path, 0) :]]
            skipping[path] = len(whole)
        return sorted(lines, key=lambda line: line.at)


def _parse(data: bytes) -> Line:
    record = json.loads(data)
    errors = [f"{e['exc_type']}: {e['exc_value']}" for e in record.get("error_detail") or ()]
    return Line(
        at=datetime.fromisoformat(record["timestamp"]).astimezone(),
        level=record["level"],
        logger=record.get("logger", ""),
        text="\n".join([str(record["event"]), *errors]),
    )
