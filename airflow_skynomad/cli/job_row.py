"""This module summarises a job for `skynomad jobs`, from the last write to its journal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from airflow_skynomad.admin.listing import Record
from airflow_skynomad.page.totals import add_up
from airflow_skynomad.page.view import Summary
from airflow_skynomad.scheduler.report.summary import job_state
from airflow_skynomad.scheduler.state.progress import progress


@dataclass(frozen=True)
class JobRow:
    """This class is one row of `skynomad jobs`. Users' scripts rely on its field names."""

    job: str
    deployment: str
    dag_id: str
    run_id: str
    task_id: str
    map_index: int
    state: str
    zone: str | None
    mode: str | None
    num_nodes: int
    fraction_done: float
    cost_usd: float
    usd_per_hour: float
    deadline: datetime
    has_driver: bool
    has_ended: bool
    as_of: datetime
    started_at: datetime
    owner: str
    tags: tuple[str, ...]
    saved_usd: float | None
    deadline_met: bool | None
    preemptions: int


def job_row(record: Record, jobs: Sequence[Summary], now: float) -> JobRow:
    """Return the row for a task's latest job, with the costs summed over `jobs`.

    `jobs` lists the task's jobs in the chosen period, with the latest last.
    """
    journal, work, totals = record.journal, progress(record.journal), add_up(jobs, now)
    launch = journal.current or next(reversed(journal.machines), None)
    billing = [each for each in journal.launches if each.ended_at is None]
    return JobRow(
        job=journal.key,
        **vars(journal.job),
        state=job_state(journal),
        zone=launch.zone.name if launch else None,
        mode=(launch.capacity or launch.mode).label if launch else None,
        num_nodes=journal.spec.num_nodes,
        fraction_done=1.0 if journal.results else round(work.done_seconds / work.total_seconds, 4),
        cost_usd=totals.cost_usd,
        usd_per_hour=round(sum(each.meter.usd_per_hour for each in billing), 4),
        deadline=datetime.fromtimestamp(journal.deadline.at, UTC),
        has_driver=record.has_driver(now),
        has_ended=journal.is_done,
        as_of=datetime.fromtimestamp(journal.written_at, UTC),
        started_at=datetime.fromtimestamp(journal.started_at, UTC),
        owner=journal.spec.owner,
        tags=journal.spec.tags,
        saved_usd=totals.saved_usd if totals.on_demand_usd else None,
        deadline_met=jobs[-1].is_in_time(now),
        preemptions=totals.preemptions,
    )
