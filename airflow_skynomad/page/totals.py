"""Adds jobs' summaries up, for the overview and for `skynomad jobs --by`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from airflow_skynomad.page.view import Summary


@dataclass(frozen=True)
class Totals:
    """`Totals` are sums over some jobs. Scripts read these names from `skynomad jobs --by`."""

    jobs: int
    running: int
    failed: int
    """How many jobs ended without a success, including cancelled ones."""
    deadlines_met: int
    deadlines_missed: int
    cost_usd: float
    on_demand_usd: float
    saved_usd: float
    """This and `on_demand_usd` cover only jobs that succeeded and had an on-demand price."""
    preemptions: int


def add_up(jobs: Sequence[Summary], now: float) -> Totals:
    verdicts = [job.is_in_time(now) for job in jobs]
    compared = [job for job in jobs if job.has_ended and job.saved_usd is not None]
    return Totals(
        jobs=len(jobs),
        running=sum(not job.has_ended for job in jobs),
        failed=sum(job.has_failed for job in jobs),
        deadlines_met=verdicts.count(True),
        deadlines_missed=verdicts.count(False),
        cost_usd=sum(job.cost_usd for job in jobs),
        on_demand_usd=sum(job.on_demand_usd or 0.0 for job in compared),
        saved_usd=sum(job.saved_usd or 0.0 for job in compared),
        preemptions=sum(job.preemptions for job in jobs),
    )
