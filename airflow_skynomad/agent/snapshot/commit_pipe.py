"""Lets a job commit a save and wait until the agent has set its files aside."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path


class CommitPipe:
    """The named pipe that a job reads to commit. The read returns when the agent closes it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._renew()

    @contextlib.contextmanager
    def reader(self) -> Iterator[bool]:
        """Yield whether the job is waiting on the pipe, and release it when the block ends."""
        try:
            ours = os.open(self._path, os.O_WRONLY | os.O_NONBLOCK | os.O_CLOEXEC)
        except OSError:
            yield False
            return
        try:
            # A reader that is slow to close this one must not be taken for the next.
            with contextlib.suppress(OSError):
                self._renew()
            yield True
        finally:
            os.close(ours)

    def _renew(self) -> None:
        fresh = self._path.with_suffix(".next")
        fresh.unlink(missing_ok=True)
        os.mkfifo(fresh)
        fresh.chmod(0o666)
        fresh.replace(self._path)
