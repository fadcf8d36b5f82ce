"""This module turns a run's measurements into table rows, and checks them against targets."""

from __future__ import annotations

import itertools
import math
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

TARGET_JOBS = 500
"""The targets apply up to this many jobs. A larger run is only reported."""
MAX_LAG_SECONDS = 0.1
MAX_CANCEL_SECONDS = 5.0


def longest_gap(writes: Sequence[float], held_until: float | None) -> float:
    """Return the longest time between two writes of a journal.

    If its lease is still held, the time from the last write to `held_until` counts too.
    """
    times = [*writes, held_until] if held_until else writes
    return max((later - earlier for earlier, later in itertools.pairwise(times)), default=0.0)


def p99(lags: Sequence[float]) -> float:
    return sorted(lags)[int(0.99 * len(lags))]


@dataclass(frozen=True)
class Phase:
    """A phase holds the measurements from one part of a run: the start, or the steady state."""

    seconds: float
    lags: list[float]
    waits: list[float]
    """The seconds that each of another provider's calls to Airflow took."""
    airflow_calls: int
    cloud_calls: Counter[str]
    runner_cpu_seconds: float
    supervisor_cpu_seconds: float
    collections: list[float]
    """The seconds of each full garbage collection, which stops every thread."""

    @property
    def api_calls(self) -> int:
        return sum(n for kind, n in self.cloud_calls.items() if not kind.startswith("bucket"))

    def rows(self) -> dict[str, str]:
        cpu = (self.runner_cpu_seconds, self.supervisor_cpu_seconds)
        waits = self.waits or [math.inf]  # One call took the whole phase.
        return {
            "loop lag, 99th percentile": _ms(p99(self.lags)),
            "worst loop lag": _ms(max(self.lags)),
            "full garbage collections, and the longest": (
                f"{len(self.collections)} and {_ms(max(self.collections, default=0.0))}"
            ),
            "another provider's call to Airflow, median": _ms(statistics.median(waits)),
            "another provider's call to Airflow, worst": _ms(max(waits)),
            "share of a core, runner and supervisor": " and ".join(
                f"{seconds / self.seconds:.0%}" for seconds in cpu
            ),
        }


@dataclass(frozen=True)
class Figures:
    """This holds everything that one run of the scale benchmark measured."""

    jobs: int
    start: Phase
    steady: Phase
    lease_seconds: float
    longest_gap_seconds: float
    cancel_seconds: list[float]
    """The time from each cancel to the end of its machine, or infinity if it never ended."""
    oldest_page_seconds: float
    idle_bytes: int
    busy_bytes: int
    faults: list[str]
    """Failures that are wrong at any scale, such as a job that never ran."""

    @property
    def lag_p99(self) -> float:
        return p99(self.start.lags + self.steady.lags)

    def rows(self) -> dict[str, str]:
        start, steady, jobs, calls = self.start, self.steady, self.jobs, self.steady.cloud_calls
        minutes = steady.seconds / 60
        reads, writes = (calls[f"bucket {kind}"] / jobs / minutes for kind in ("read", "write"))
        return {
            "Longest gap between a journal's writes": f"{self.longest_gap_seconds:.0f} s",
            "Cancel, median": f"{statistics.median(self.cancel_seconds):.1f} s",
            "Cancel, worst": f"{max(self.cancel_seconds):.1f} s",
            "Whole run: loop lag, 99th percentile": _ms(self.lag_p99),
            "Start: time until all run": f"{start.seconds:.0f} s",
            **{f"Start: {name}": value for name, value in start.rows().items()},
            "Start: calls to Airflow a job": f"{start.airflow_calls / jobs:.1f}",
            "Start: cloud API calls a job": f"{start.api_calls / jobs:.1f}",
            **{f"Steady: {name}": value for name, value in steady.rows().items()},
            "Steady: calls to Airflow a job a minute": (
                f"{steady.airflow_calls / jobs / minutes:.1f}"
            ),
            "Steady: cloud API calls a minute": f"{steady.api_calls / minutes:.0f}",
            "Steady: bucket reads and writes a job a minute": f"{reads:.1f} and {writes:.1f}",
            "Steady: oldest page": f"{self.oldest_page_seconds:.0f} s",
            "Memory before the jobs": f"{self.idle_bytes / 1e6:.0f} MB",
            "Memory added a job, with the SDKs": (
                f"{(self.busy_bytes - self.idle_bytes) / jobs / 1e6:.2f} MB"
            ),
        }

    def targets(self) -> dict[str, tuple[str, bool]]:
        """Return the target of each row that has one, and whether it is met."""
        lag = f"Under {_ms(MAX_LAG_SECONDS)}"
        return {
            "Longest gap between a journal's writes": (
                f"Under {self.lease_seconds:.0f} s",
                self.longest_gap_seconds < self.lease_seconds,
            ),
            "Cancel, worst": (
                f"Under {MAX_CANCEL_SECONDS:.0f} s",
                max(self.cancel_seconds) < MAX_CANCEL_SECONDS,
            ),
            "Whole run: loop lag, 99th percentile": (lag, self.lag_p99 < MAX_LAG_SECONDS),
            "Steady: loop lag, 99th percentile": (lag, p99(self.steady.lags) < MAX_LAG_SECONDS),
        }

    def misses(self) -> list[str]:
        targets, rows = self.targets() if self.jobs <= TARGET_JOBS else {}, self.rows()
        missed = [f"{row}: {rows[row]}" for row, (_, is_met) in targets.items() if not is_met]
        return [f"With {self.jobs} jobs: {what}" for what in [*self.faults, *missed]]


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:,.0f} ms"
