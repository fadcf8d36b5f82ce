"""This module detects a wrong clock on a machine, which could make it end itself too early."""

from __future__ import annotations

from airflow_skynomad.durations import format_duration
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.launch import Launch

TOLERANCE_SECONDS = 60.0
_ADVICE = "Check the time service of the machine's image, and of Airflow's hosts"


def with_clock(state: JobState, launch: Launch, why: str) -> str:
    """Return the reason why a machine was lost, with a note on its clock if that was wrong."""
    error = _clock_error(state, launch)
    return f"{why.rstrip('.')}, and {error}. {_ADVICE}" if error else why


def check_clock(state: JobState, notices: Notices) -> None:
    """Warn once if the running machine's clock is wrong."""
    launch = state.journal.current
    if launch and _clock_error(state, launch):
        # Without the amount, which would differ at each step and so be said again.
        notices.warn(
            "clock",
            f"{launch.zone.name}: the machine's clock differs from Airflow's, so it may end itself "
            f"at the wrong time. {_ADVICE}.",
        )


def _clock_error(state: JobState, launch: Launch) -> str | None:
    """Describe a clock error if a heartbeat is dated in the future or before launch, else None."""
    if not (launch.status and launch.status.at):
        return None
    at = launch.status.at
    if launch.launched_at - TOLERANCE_SECONDS <= at <= state.now() + TOLERANCE_SECONDS:
        return None
    seconds = at - launch.heard_at
    amount = format_duration(round(abs(seconds) / 60) * 60)
    return f"its clock is about {amount} {'ahead of' if seconds > 0 else 'behind'} Airflow's"
