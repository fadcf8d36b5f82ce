"""Describes one scan of the checkpoint directory, and finds the files that were appended to."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from pathlib import Path

from airflow_skynomad.checkpoints.tree import Node, Tree

_TAIL_BYTES = 256


@dataclass(frozen=True)
class Scan:
    """The checkpoint directory as the agent found it at one time."""

    at: float
    tree: Tree
    writing: frozenset[str] = frozenset()
    """The files that the job has open or mapped for writing."""
    appended: frozenset[str] = frozenset()
    """The files that have grown since the last scan, with their former end still in place."""
    text: frozenset[str] = frozenset()
    """The appended files that now end in text and not in binary data."""
    commit_ns: int | None = None
    """When the commit file was last touched, or None if it does not exist."""


def modified_ns(path: Path) -> int | None:
    try:
        return path.stat().st_mtime_ns
    except FileNotFoundError:
        return None


def tail(path: str | Path, end: int) -> bytes:
    """Return the last few bytes of a file before offset `end`, or none if it cannot be read."""
    with contextlib.suppress(OSError), open(path, "rb", 0) as file:
        file.seek(max(0, end - _TAIL_BYTES))
        return file.read(min(end, _TAIL_BYTES))
    return b""


class Tails:
    """Tells a file that was appended to from one that was rewritten, by remembering its end."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._ends: dict[str, tuple[Node, int]] = {}

    def compare(self, scan: Scan) -> Scan:
        """Return the scan with a note of which files were appended to, and which hold text."""
        appended, text, before, self._ends = set(), set(), self._ends, {}
        for path, node in scan.tree.items():
            old, end_hash = before.get(path, (None, 0))
            if node.is_file and old != node:
                end = tail(file := f"{self._folder}/{path}", node.size)
                grew = old and old.inode == node.inode and old.size < node.size
                if old and grew and hash(tail(file, old.size)) == end_hash:
                    appended.add(path)
                    # Either end may cut through a character.
                    if not {"\0", "\ufffd"} & set(end.decode(errors="replace").strip("\ufffd")):
                        text.add(path)
                end_hash = hash(end)
            self._ends[path] = node, end_hash
        return replace(scan, appended=frozenset(appended), text=frozenset(text))
