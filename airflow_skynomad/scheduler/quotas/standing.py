"""What a job tells the others that share a quota: how long it can wait, and what it needs."""

from __future__ import annotations

from airflow_skynomad.policy.model import Situation
from airflow_skynomad.policy.rules import reserve_hours, slack_hours, unsaved_work_hours
from airflow_skynomad.scheduler.job import JobId
from airflow_skynomad.scheduler.journal import Launch
from airflow_skynomad.scheduler.lease import lease_seconds
from airflow_skynomad.scheduler.quotas.families import size_of
from airflow_skynomad.scheduler.quotas.roster import LONGEST_SECONDS, Holder, Waiter
from airflow_skynomad.scheduler.run import Run

MAX_NAME = 120


def entry_seconds(run: Run) -> float:
    """Long enough to outlast a failover, and no longer."""
    return min(LONGEST_SECONDS, lease_seconds(run.spec) + 2 * run.timing.call_seconds)


def handover_seconds(run: Run) -> float:
    """For a machine to save and end, and for the cloud to free its quota."""
    return 2 * run.timing.patience_seconds + run.timing.retry_seconds


def as_waiter(run: Run, seen: Situation, size: int) -> Waiter:
    work_hours = unsaved_work_hours(seen) / min(offer.speed for offer in seen.offers)
    return Waiter(
        run.journal.key,
        _name(run.journal.job),
        run.now() + entry_seconds(run),
        size,
        _latest_start(run, seen),
        _seconds(run, seen.job.cold_start_hours + work_hours),
    )


def as_holder(run: Run, seen: Situation, launch: Launch) -> Holder:
    latest_start, spare_until = _latest_start(run, seen), None
    left_seconds = _seconds(run, seen.job.work_hours - seen.progress_hours) / launch.speed
    # One that is about to finish frees the quota as soon by going on.
    if launch is run.journal.current and left_seconds > 2 * run.timing.patience_seconds:
        spare_until = latest_start - _seconds(run, reserve_hours(seen.job))
    return Holder(
        run.journal.key,
        _name(run.journal.job),
        run.now() + entry_seconds(run),
        size_of(launch.zone, run.spec.num_nodes),
        launch.launched_at,
        launch.heard_at - run.spec.poll_seconds,
        latest_start + _seconds(run, seen.progress_hours - seen.saved_hours) / launch.speed,
        spare_until,
    )


def _latest_start(run: Run, seen: Situation) -> float:
    """Counts only saved work. In whole seconds, so that it stays the same while the job waits."""
    hours = seen.now_hours + slack_hours(seen) - seen.job.cold_start_hours
    return round(run.journal.started_at + _seconds(run, hours))


def _seconds(run: Run, hours: float) -> float:
    return hours / run.span_hours(1.0)


def _name(job: JobId) -> str:
    index = f"[{job.map_index}]" if job.map_index >= 0 else ""
    return f"{job.dag_id}.{job.task_id}{index} ({job.run_id})"[:MAX_NAME]
