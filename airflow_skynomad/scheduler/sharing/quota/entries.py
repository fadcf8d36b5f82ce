"""This module makes a job's entries in a quota's queue: how long it can wait and what it needs."""

from __future__ import annotations

from airflow_skynomad.policy.model import Situation
from airflow_skynomad.policy.rules import reserve_hours, slack_hours, unsaved_work_hours
from airflow_skynomad.scheduler.job import JobId, task_name
from airflow_skynomad.scheduler.sharing.quota.families import size_of
from airflow_skynomad.scheduler.sharing.quota.record import LONGEST_SECONDS, Holder, Waiter
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.launch import Launch
from airflow_skynomad.scheduler.state.lease import lease_seconds

MAX_NAME = 120


def entry_seconds(state: JobState) -> float:
    """Return how long a queue entry lasts: just long enough to survive a change of driver."""
    return min(LONGEST_SECONDS, lease_seconds(state.spec) + 2 * state.timing.call_seconds)


def release_seconds(state: JobState) -> float:
    """Return the time that we allow for a job to save and stop, and for its quota to come free."""
    return 2 * state.timing.patience_seconds + state.timing.retry_seconds


def as_waiter(state: JobState, seen: Situation, size: int) -> Waiter:
    work_hours = unsaved_work_hours(seen) / min(offer.speed for offer in seen.offers)
    return Waiter(
        state.journal.key,
        _name(state.journal.job),
        state.now() + entry_seconds(state),
        size,
        _latest_start(state, seen),
        _seconds(state, seen.job.cold_start_hours + work_hours),
    )


def as_holder(state: JobState, seen: Situation, launch: Launch) -> Holder:
    latest_start, spare_until = _latest_start(state, seen), None
    left_seconds = _seconds(state, seen.job.work_hours - seen.progress_hours) / launch.speed
    # A job that is about to finish frees the quota just as soon by running on.
    if launch is state.journal.current and left_seconds > 2 * state.timing.patience_seconds:
        spare_until = latest_start - _seconds(
            state, reserve_hours(seen.job) + seen.job.shared_hours
        )
    return Holder(
        state.journal.key,
        _name(state.journal.job),
        state.now() + entry_seconds(state),
        size_of(launch.zone, state.spec.num_nodes),
        launch.launched_at,
        launch.heard_at - state.spec.poll_seconds,
        latest_start + _seconds(state, seen.progress_hours - seen.saved_hours) / launch.speed,
        spare_until,
    )


def _latest_start(state: JobState, seen: Situation) -> float:
    """Return the last time at which a launch could meet the deadline from the saved work.

    It is in whole seconds, so that it stays the same while the job waits.
    """
    hours = seen.now_hours + slack_hours(seen) - seen.job.cold_start_hours
    return round(state.journal.started_at + _seconds(state, hours))


def _seconds(state: JobState, hours: float) -> float:
    return hours / state.span_hours(1.0)


def _name(job: JobId) -> str:
    return f"{task_name(job)} ({job.run_id})"[:MAX_NAME]
