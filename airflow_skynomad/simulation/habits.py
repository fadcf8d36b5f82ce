"""This module describes how a planned job saves and reports, and suggests cheaper ways."""

from __future__ import annotations

from dataclasses import dataclass, replace

from airflow_skynomad.durations import format_duration
from airflow_skynomad.policy.saves import usual_interval_hours
from airflow_skynomad.simulation.model import Case

MORE_OFTEN = 4
"""A plan shows what the job would cost if it saved this many times as often."""
LEAST_INTERVAL_SECONDS = 300.0
"""The shortest save interval that a plan suggests or simulates, since each save takes time to
simulate.
"""


@dataclass(frozen=True)
class Habits:
    """Habits say how a job saves and reports. The defaults describe an unchanged script."""

    save_every_seconds: float | None = None
    """The seconds of `work` between two saves. None if the user has not said."""
    saves_on_stop: bool = False
    saves_when_asked: bool = False
    reports_progress: bool = False
    is_interval_assumed: bool = False

    def in_market_time(self, speedup: float, work_hours: float) -> Habits:
        """Return a copy with the save interval in market seconds, assuming one if needed."""
        if self.saves_when_asked:
            return replace(self, save_every_seconds=None, saves_on_stop=True)
        if self.save_every_seconds is None:
            seconds = 3600 * usual_interval_hours(work_hours)
            return replace(self, save_every_seconds=seconds, is_interval_assumed=True)
        least = min(LEAST_INTERVAL_SECONDS, 3600 * usual_interval_hours(work_hours))
        return replace(self, save_every_seconds=max(least, self.save_every_seconds * speedup))

    def applied_to(self, case: Case, speed: float) -> Case:
        """Return the case with these habits, for a machine of the given speed."""
        every = self.save_every_seconds and self.save_every_seconds / speed
        return replace(
            case,
            save_every_seconds=every,
            saves_on_stop=self.saves_on_stop,
            reports_progress=self.reports_progress,
            checkpoint_interval_seconds=None if self.is_interval_assumed else every,
        )

    def improvements(self, work_hours: float, speedup: float) -> dict[str, Habits]:
        """Return other ways to save that may cost less, keyed by a description of the change."""
        found = {}
        if self.save_every_seconds:
            usual = 3600 * usual_interval_hours(work_hours)
            every = max(LEAST_INTERVAL_SECONDS, min(usual, self.save_every_seconds / MORE_OFTEN))
            if every < self.save_every_seconds:
                change = f"every {format_duration(every / speedup)}"
                found[change] = replace(self, save_every_seconds=every)
        if not self.saves_on_stop:
            found["on SIGTERM"] = replace(self, saves_on_stop=True)
        return found

    def describe(self, work_seconds: float, speedup: float) -> str:
        """Return these habits in words, for a plan's list of assumptions."""
        if self.save_every_seconds is None:
            saves = "saves when it is asked"
        elif self.save_every_seconds >= work_seconds:
            saves = "makes no save before it ends"
        else:
            saves = f"saves every {format_duration(self.save_every_seconds / speedup)}"
        stop = "saves on SIGTERM" if self.saves_on_stop else "does not save on SIGTERM"
        reports = "reports its progress" if self.reports_progress else "reports no progress"
        text = f"The job {saves}, {stop} and {reports}."
        if self.is_interval_assumed:
            text += " That interval is assumed: --checkpoint-interval gives the real one."
        return text
