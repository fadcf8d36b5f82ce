"""This module measures how long a job has shown no progress, and which periods count as stalls."""

from __future__ import annotations

BUSY_CORES = 0.05
"""A job that uses more cores than this is busy. One that only polls or waits uses fewer."""
_WINDOWS = 6
"""CPU use is averaged over the stall time divided by this number."""


class Quiet:
    """This tracks how long a job has shown no progress, and how long it has also been idle."""

    def __init__(self, now: float) -> None:
        self.seconds = self.idle_seconds = 0.0
        self.stalls: tuple[tuple[float, float], ...] = ()
        """These are the start and end times of the job's stalls, in order."""
        self._since = self._idle_since = now
        self._window_seconds = self._cpu_seconds = 0.0

    def stirred(self, now: float) -> None:
        """Record a sign of progress, which resets both the quiet time and the idle time."""
        self.seconds, self._since = 0.0, now
        self.busy(now)

    def busy(self, now: float) -> None:
        """Record that the job is computing, which resets only the idle time."""
        self.idle_seconds, self._idle_since = 0.0, now
        self._window_seconds = self._cpu_seconds = 0.0

    def passed(
        self, now: float, seconds: float, cpu_seconds: float, stall: float, timeout: float | None
    ) -> None:
        """Record `seconds` without a sign of progress, in which the job used `cpu_seconds`.

        The job is stalled after `stall` idle seconds, or after `timeout` quiet seconds even if it
        is busy.
        """
        self.seconds += seconds
        self.idle_seconds += seconds
        self._window_seconds += seconds
        self._cpu_seconds += cpu_seconds
        if self._cpu_seconds > BUSY_CORES * max(self._window_seconds, stall / _WINDOWS):
            self.busy(now)
        elif self._window_seconds >= stall / _WINDOWS:
            self._window_seconds = self._cpu_seconds = 0.0
        if timeout is not None and self.seconds >= timeout:
            self._stalled(self._since, now)
        elif self.idle_seconds >= stall:
            self._stalled(self._idle_since, now)

    def stalled_seconds(self, until: float) -> float:
        """Return how long the job had spent stalled by the time `until`."""
        return sum(max(0.0, min(end, until) - start) for start, end in self.stalls)

    def _stalled(self, since: float, now: float) -> None:
        self.stalls = (*(each for each in self.stalls if each[0] < since), (since, now))
