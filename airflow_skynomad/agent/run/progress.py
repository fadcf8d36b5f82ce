"""This module tracks how much work the job had done at any time during its run."""

from __future__ import annotations

import contextlib
import os
from collections import deque
from pathlib import Path
from typing import Protocol

from airflow_skynomad.agent.run.quiet import Quiet
from airflow_skynomad.checkpoints.head import Checkpoint

_PRINTED_KEPT = 10_000
_PRINTED_SECONDS = 0.1
"""Readings closer together than this are dropped, so that the history covers a slow upload."""


class Reading(Protocol):
    """A reading is the progress that the job's printed output showed at one time."""

    @property
    def at(self) -> float: ...

    def fraction(self, work_seconds: float) -> float | None:
        """Return the fraction done after this much work, or None if that is not known."""


class Progress:
    """This keeps the history of a job's progress, as seconds of work and as a reported fraction."""

    def __init__(
        self,
        file: Path,
        restored: Checkpoint | None,
        started_at: float,
        speed: float,
        quiet: Quiet | None = None,
    ) -> None:
        self.started_at = started_at
        self.ended_at = float("inf")
        self._quiet = quiet or Quiet(started_at)
        self._file = file
        self._speed = speed
        self._restored = restored or Checkpoint((), 0, 0.0)
        self._fractions: deque[tuple[float, float]] = deque(maxlen=10_000)
        self._printed: deque[Reading] = deque(maxlen=_PRINTED_KEPT)
        self._newest: Reading | None = None
        self._restored_fraction = self._restored.fraction

    def has_file(self) -> bool:
        """Return whether the job has written a fraction to its progress file."""
        return bool(self._fractions)

    def note_printed(self, reading: Reading) -> None:
        """Add a reading from the job's printed output to the history."""
        newest, printed = self._newest, self._printed
        # The next reading's time decides, so that the last one before a pause for a save is kept.
        if newest and (not printed or reading.at - printed[-1].at >= _PRINTED_SECONDS):
            printed.append(newest)
        self._newest = reading

    def forget_printed(self) -> None:
        """Discard the printed readings, and the restored fraction, which may be one of them."""
        self._newest = self._restored_fraction = None
        self._printed.clear()

    def sample(self) -> None:
        """Read the job's progress file, and record its fraction if that has changed."""
        found = read_fraction(self._file)
        if found and not (self._fractions and self._fractions[-1][1] == found[1]):
            self._fractions.append(found)

    def work_seconds(self, at: float) -> float:
        """Return the work done by time `at`, including restored work and excluding stalls."""
        stalled = self._quiet.stalled_seconds(at)
        ran = max(0.0, min(at, self.ended_at) - self.started_at - stalled)
        return self._restored.work_seconds + ran * self._speed

    def fraction(self, at: float) -> float | None:
        """Return the fraction done by `at`, or None. The progress file outranks printed output."""
        if self._fractions:
            earlier = (value for when, value in reversed(self._fractions.copy()) if when <= at)
            return next(earlier, self._restored_fraction)
        for reading in (self._newest, *reversed(self._printed.copy())):
            if reading and reading.at <= at:
                return reading.fraction(self.work_seconds(at))
        return self._restored_fraction


def read_fraction(path: Path) -> tuple[float, float] | None:
    """Return a progress file's modification time and fraction, or None if it has no valid one."""
    with contextlib.suppress(OSError, ValueError, IndexError), open(path, "rb") as file:
        file.seek(max(0, os.fstat(file.fileno()).st_size - 256))
        fraction = float(file.read().split()[-1])
        if 0 <= fraction <= 1:
            return os.fstat(file.fileno()).st_mtime_ns / 1e9, fraction
    return None
