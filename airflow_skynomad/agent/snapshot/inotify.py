"""Wraps Linux's inotify, which the standard library lacks."""

from __future__ import annotations

import contextlib
import ctypes
import os
import struct
from collections.abc import Iterator
from pathlib import Path

MODIFY, ATTRIB, CLOSE_WRITE, OPEN = 2, 4, 8, 32
MOVED_FROM, MOVED_TO, CREATE, DELETE = 64, 128, 256, 512
OVERFLOW, IGNORED, IS_DIRECTORY = 0x4000, 0x8000, 0x40000000
_HEADER = struct.Struct("iIII")


class Inotify:
    """A queue of file system events from the kernel, for the paths that it is told to watch."""

    def __init__(self, events: int) -> None:
        self._events = events
        self._libc = ctypes.CDLL(None, use_errno=True)
        if not hasattr(self._libc, "inotify_init1"):
            raise OSError("inotify needs Linux")
        self._queue: int = self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        if self._queue < 0:
            raise OSError(f"inotify is not available: {os.strerror(ctypes.get_errno())}")

    def fileno(self) -> int:
        return self._queue

    def watch(self, folder: Path) -> int:
        """Start watching a path, and return the number that its events carry, or -1 on failure."""
        return int(self._libc.inotify_add_watch(self._queue, os.fsencode(folder), self._events))

    def events(self) -> Iterator[tuple[int, int, str]]:
        """Yield the watch number, event mask and file name of each pending event."""
        with contextlib.suppress(BlockingIOError):
            while data := os.read(self._queue, 65536):
                offset = 0
                while offset < len(data):
                    watch, mask, _, length = _HEADER.unpack_from(data, offset)
                    offset += _HEADER.size + length
                    yield watch, mask, os.fsdecode(data[offset - length : offset].rstrip(b"\0"))

    def close(self) -> None:
        os.close(self._queue)
