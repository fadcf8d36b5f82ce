"""Asks the job to save by creating a file, which it may ignore, and times its answer."""

from __future__ import annotations

from pathlib import Path


class SaveRequests:
    """Creates the request file when a save is due. The job deletes the file once it has saved."""

    def __init__(self, path: Path, now: float) -> None:
        self.save_seconds: float | None = None
        """How long the job took to answer the last request to save. None if it never has."""
        self._path = path
        self._answered_at = now
        self._asked_at: float | None = None

    def tend(self, now: float, interval_seconds: float | None) -> None:
        """Ask for a save if one is due, or note that the job has answered the open request."""
        if self._asked_at is None:
            if interval_seconds is not None and now - self._answered_at >= interval_seconds:
                self._path.touch()
                self._asked_at = now
        elif not self._path.exists():
            self.save_seconds = now - self._asked_at
            self._answered_at, self._asked_at = now, None
