"""A job at a glance, as of the last write to its journal."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import UTC, datetime

from airflow_skynomad.admin.listing import Record
from airflow_skynomad.scheduler.report.summary import job_state
from airflow_skynomad.scheduler.state.progress import progress


@dataclass(frozen=True)
class Overview:
    """Users' scripts read these names in `skynomad jobs --json`."""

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


def overview(record: Record, now: float) -> Overview:
    journal, work = record.journal, progress(record.journal)
    launch = journal.current or next(reversed(journal.machines), None)
    billing = [each for each in journal.launches if each.ended_at is None]
    return Overview(
        job=journal.key,
        **vars(journal.job),
        state=job_state(journal),
        zone=launch.zone.name if launch else None,
        mode=(launch.capacity or launch.mode).label if launch else None,
        num_nodes=journal.spec.num_nodes,
        fraction_done=1.0 if journal.results else round(work.done_seconds / work.total_seconds, 4),
        cost_usd=round(journal.spent_usd, 4),
        usd_per_hour=round(sum(each.meter.usd_per_hour for each in billing), 4),
        deadline=datetime.fromtimestamp(journal.deadline.at, UTC),
        has_driver=record.has_driver(now),
        has_ended=journal.is_done,
        as_of=datetime.fromtimestamp(journal.written_at, UTC),
    )
