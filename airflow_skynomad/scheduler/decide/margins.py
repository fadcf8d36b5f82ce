"""Settling once how much of its window a job can spare for the margins, and saying so."""

from __future__ import annotations

from collections.abc import Sequence

from airflow_skynomad.clouds.interface import Quote
from airflow_skynomad.durations import format_duration
from airflow_skynomad.policy.margins import spare_hours
from airflow_skynomad.policy.model import Job
from airflow_skynomad.scheduler.decide.situation import SituationBuilder
from airflow_skynomad.scheduler.report.task_log import log
from airflow_skynomad.scheduler.state.job_state import JobState


def settle_margins(state: JobState, situations: SituationBuilder, quotes: Sequence[Quote]) -> Job:
    """Once for each deadline. Were it done at every step, waiting would wear the margins away."""
    state.journal.spare_seconds = spare_hours(situations.situation(quotes)) / state.span_hours(1.0)
    return situations.situation(quotes).job


def describe_margin(state: JobState, job: Job) -> str | None:
    """None for a job whose `work` is exact."""

    def length(hours: float) -> str:
        return format_duration(hours / state.span_hours(1.0))

    kept_hours = job.work_hours + job.overrun_hours
    if job.uncovered_hours:
        return (
            f"The window is too short for all of work_error={state.spec.work_error:g}. "
            f"The deadline is guaranteed for up to {length(kept_hours)} of work, not "
            f"{length(kept_hours + job.uncovered_hours)}."
        )
    if job.overrun_hours:
        return f"The deadline is guaranteed for up to {length(kept_hours)} of work."
    return None


def announce_margins(
    state: JobState, situations: SituationBuilder, quotes: Sequence[Quote]
) -> None:
    """Settle them, and say in the task log what they cover."""
    job = settle_margins(state, situations, quotes)
    if text := describe_margin(state, job):
        (log.warning if job.uncovered_hours else log.info)("%s", text)
