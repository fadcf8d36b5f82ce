"""Jobs' summaries, added up for the overview."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from airflow_skynomad.page.view import Summary


@dataclass(frozen=True)
class Totals:
    jobs: int
    running: int
    met: int
    missed: int
    stopped: int
    """Failed or cancelled, so neither met nor missed."""
    cost_usd: float
    saved_usd: float
    preemptions: int

    @property
    def on_demand_usd(self) -> float:
        """A job with nothing to compare it with counts as having saved nothing."""
        return self.cost_usd + self.saved_usd


def add_up(jobs: Sequence[Summary]) -> Totals:
    ended = [job for job in jobs if job.has_ended]
    spares = [job.spare_seconds or 0.0 for job in ended if job.state == "succeeded"]
    met = sum(spare >= 0 for spare in spares)
    missed = len(spares) - met + sum(job.state == "late" for job in ended)
    return Totals(
        jobs=len(jobs),
        running=len(jobs) - len(ended),
        met=met,
        missed=missed,
        stopped=len(ended) - met - missed,
        cost_usd=sum(job.cost_usd for job in jobs),
        saved_usd=sum(job.saved_usd or 0.0 for job in jobs),
        preemptions=sum(job.preemptions for job in jobs),
    )
