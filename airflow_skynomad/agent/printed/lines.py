"""Splits the command's newest output into lines, without colour codes. It does no I/O."""

from __future__ import annotations

import re
import threading
from collections import deque
from typing import NamedTuple

KEPT_BYTES = 128_000
LINE_BYTES = 2_000
"""A line longer than this is skipped, since truncating it could turn 5/1000 into 5/10."""

_BREAK = re.compile(rb"[\r\n]")
_ESCAPE = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]")
_UNREADABLE = b"?" * (LINE_BYTES + 1)


class Line(NamedTuple):
    """One line of the command's output, which may still be incomplete."""

    at: float
    """When the last part of the line arrived."""
    text: str
    is_whole: bool = True
    """Whether the line has ended. An incomplete line is returned again when it grows."""


class Lines:
    """A thread-safe buffer of the command's output, which drops the oldest when it is full."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._reads: deque[tuple[float, bytes]] = deque()
        self._bytes = 0
        self._has_gap = False
        self._partial = b""

    def feed(self, at: float, data: bytes) -> None:
        """Store some output without parsing it, since the job blocks whenever its pipe is full."""
        with self._lock:
            self._reads.append((at, data))
            self._bytes += len(data)
            while self._bytes - len(self._reads[0][1]) >= KEPT_BYTES:
                self._bytes -= len(self._reads.popleft()[1])
                self._has_gap = True

    def take(self) -> list[Line]:
        """Return the lines since the last call. A redraw with `\\r` counts as a line."""
        with self._lock:
            reads, self._reads, self._bytes = self._reads, deque(), 0
            if self._has_gap:
                self._partial, self._has_gap = _UNREADABLE, False
        lines = []
        for at, data in reads:
            *whole, partial = _BREAK.split(self._partial + data)
            lines += [Line(at, _plain(raw)) for raw in whole if 0 < len(raw) <= LINE_BYTES]
            self._partial = partial[: LINE_BYTES + 1]
        if reads and 0 < len(self._partial) <= LINE_BYTES:
            lines.append(Line(reads[-1][0], _plain(self._partial), is_whole=False))
        return lines


def _plain(raw: bytes) -> str:
    return _ESCAPE.sub("", raw.decode(errors="replace"))
