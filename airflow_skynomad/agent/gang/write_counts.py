"""Counts the job's writes with inotify, since scans of the directory can miss one."""

from __future__ import annotations

import contextlib
import select
import threading
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from airflow_skynomad.agent import names
from airflow_skynomad.agent.background import in_background
from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.gang.matching import COMMIT
from airflow_skynomad.agent.snapshot.inotify import (
    ATTRIB,
    CLOSE_WRITE,
    CREATE,
    IGNORED,
    IS_DIRECTORY,
    MOVED_FROM,
    MOVED_TO,
    OPEN,
    OVERFLOW,
    Inotify,
)

# The kernel merges identical events in a row. Asking for OPEN too keeps two closes apart.
_EVENTS = ATTRIB | CLOSE_WRITE | OPEN | MOVED_FROM | MOVED_TO | CREATE


class WriteCounts:
    """Counts the job's commits, and its checkpoint writes by name pattern, such as `ckpt_#.pt`.

    Logs are not counted. Create it before the job starts.
    """

    def __init__(self, disk: Disk) -> None:
        self.writing: Callable[[Path], frozenset[str]] = lambda _: frozenset()
        self.changes = 0
        """The total number of writes and commits so far, apart from writes to logs."""
        self._disk = disk
        self._inotify = Inotify(_EVENTS)
        self._counts: Counter[str] = Counter()
        self._folders: dict[int, str] = {}
        self._overflowed = False
        self._lock = threading.Lock()
        self._home = self._inotify.watch(disk.commit_file.parent)
        self._enter("")
        in_background(self._listen)

    def counts(self) -> dict[str, int]:
        """Return the writes so far by name pattern, and the commits under the key `COMMIT`."""
        with self._lock:
            self._drain()
            if self._overflowed:
                raise OSError("the job wrote files faster than they could be counted")
            return dict(self._counts)

    def _listen(self) -> None:
        while select.select([self._inotify], [], []):
            with self._lock, contextlib.suppress(OSError):  # `counts` will raise it.
                self._drain()

    def _drain(self) -> None:
        found: set[str] = set()
        self._read_events(found)
        watch = self._inotify.watch(self._disk.checkpoint)
        if watch >= 0 and self._folders.get(watch) != "":  # The job has replaced the directory.
            self._folders.clear()
            found = set()
            self._take_in("", found)
            self._read_events(found)

    def _take_in(self, folder: str, found: set[str]) -> None:
        """Watch a new directory, and count the files that were finished before the watch began."""
        there = self._enter(folder) - found
        found |= (finished := there - self.writing(self._disk.checkpoint))
        for each in finished:
            self._count(each)

    def _read_events(self, found: set[str]) -> None:
        for watch, mask, name in self._inotify.events():
            self._overflowed |= bool(mask & OVERFLOW)
            if mask & IGNORED:
                self._folders.pop(watch, None)
            elif watch == self._home:
                if name == self._disk.commit_file.name and mask & (ATTRIB | CLOSE_WRITE):
                    self._count(COMMIT)
            elif watch in self._folders and (path := self._folders[watch] + name) not in found:
                if mask & IS_DIRECTORY and mask & (CREATE | MOVED_TO):
                    self._take_in(f"{path}/", found)
                elif mask & (CLOSE_WRITE | MOVED_TO):
                    self._count(path)
                elif mask & MOVED_FROM and names.is_temporary(path):
                    self._counts.pop(names.role_of(path), None)  # Such names may never recur.

    def _count(self, path: str) -> None:
        if not names.is_log(path):
            self._counts[names.role_of(path)] += 1
            self.changes += 1

    def _enter(self, folder: str) -> set[str]:
        """Watch a directory and those in it, and return their files."""
        if self._disk.is_nested(self._disk.checkpoint / folder):
            return set()
        if not folder:  # The parent's events tell us when the directory is replaced.
            self._inotify.watch(self._disk.checkpoint / "..")
        self._folders[self._inotify.watch(self._disk.checkpoint / folder)] = folder
        for path, node in self._disk.scan(self._disk.checkpoint / folder, folder).items():
            if node.is_directory:
                self._folders[self._inotify.watch(self._disk.checkpoint / path)] = f"{path}/"
        # A second scan finds the files that were written before their directory was watched.
        tree = self._disk.scan(self._disk.checkpoint / folder, folder)
        return {path for path, node in tree.items() if node.is_file}
