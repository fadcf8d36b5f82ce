"""Follows which outputs the command writes before and after it marks each input file done.

File times cannot tell, since a write to the done file and those around it share a clock tick.
"""

from __future__ import annotations

import contextlib
import os
import select
import time
from dataclasses import dataclass
from pathlib import Path

from airflow_skynomad.agent.snapshot import inotify
from airflow_skynomad.agent.snapshot.inotify import Inotify

_WRITES = inotify.MODIFY | inotify.MOVED_FROM | inotify.MOVED_TO | inotify.CREATE | inotify.DELETE
_GATHER_SECONDS = 0.002


@dataclass
class Writes:
    """Records when an output was written, counting time in writes to the done file."""

    first: int
    last: int
    closed: int = -1
    stretches: int = 1
    """The number of intervals between writes to the done file in which the output changed."""


class WriteOrder:
    """Uses inotify to order a command's writes to its outputs against those to its done file.

    Create it before the command starts, and call `follow` often.
    """

    def __init__(self, outputs: Path, done_file: Path) -> None:
        self.marks = 0
        """How many writes to the done file have been seen. Consecutive writes may count as one."""
        self.writes: dict[str, Writes] = {}
        self.is_known = False
        """Whether the order of writes is reliable. It is not if inotify is missing or overflows."""
        self._outputs = outputs
        self._folders: dict[int, str] = {}
        self._inotify: Inotify | None = None
        with contextlib.suppress(OSError):
            self._inotify = Inotify(_WRITES | inotify.CLOSE_WRITE)
            self._done_watch = self._inotify.watch(done_file)
            self.is_known = self._done_watch >= 0
            self._watch(self._inotify, "")

    def follow(self) -> None:
        """Record the writes to the outputs and the done file since the last call."""
        if not self._inotify:
            return
        new_folders = []
        for watch, mask, name in self._inotify.events():
            path = self._folders.get(watch, "") + name
            if mask & inotify.OVERFLOW:
                self.is_known = False
            elif watch == self._done_watch:
                self.marks += bool(mask & inotify.MODIFY)
            elif mask & inotify.IS_DIRECTORY:
                new_folders.append((f"{path}/", self.marks))
            elif mask & inotify.CLOSE_WRITE:
                self.writes.setdefault(path, Writes(self.marks, self.marks)).closed = self.marks
            elif name:
                self._note(path, self.marks)
        # What a folder held before it was watched may have been written at any time since.
        unseen = [(p, at) for folder, at in new_folders for p in self._watch(self._inotify, folder)]
        if unseen:
            self.follow()
        for path, at in unseen:
            self._note(path, at)
            self.writes[path].first = min(self.writes[path].first, at)

    def wait(self, seconds: float) -> None:
        """Sleep for `seconds`, but keep following events if the command creates folders."""
        until = time.monotonic() + seconds
        while self._inotify and len(self._folders) > 1 and (left := until - time.monotonic()) > 0:
            select.select([self._inotify], [], [], left)
            self.follow()
            time.sleep(_GATHER_SECONDS)
        time.sleep(max(0.0, until - time.monotonic()))

    def close(self) -> None:
        if self._inotify:
            self._inotify.close()

    def _note(self, path: str, first: int) -> None:
        writes = self.writes.setdefault(path, Writes(first, self.marks))
        writes.stretches += writes.last != self.marks
        writes.last = self.marks

    def _watch(self, queue: Inotify, folder: str) -> list[str]:
        """Watch a folder and those in it, and return the files that they hold already."""
        if (watch := queue.watch(self._outputs / folder)) < 0:
            self.is_known &= not (self._outputs / folder).is_dir()
            return []
        self._folders[watch], files = folder, []
        with contextlib.suppress(OSError), os.scandir(self._outputs / folder) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    files += self._watch(queue, f"{folder}{entry.name}/")
                else:
                    files.append(folder + entry.name)
        return files
