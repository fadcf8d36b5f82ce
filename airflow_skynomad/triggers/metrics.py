"""This module sends a job's metrics through Airflow's stats. A failure here never fails the job.

The gauges repeat the journal's totals, so a second copy of the trigger counts nothing twice. Only a
worker increments counters, because it learns of a job's end exactly once.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import Iterator, Mapping
from functools import partial
from statistics import fmean
from typing import TYPE_CHECKING, Any

from airflow_skynomad.clouds.calls import in_spare_thread
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.sdk import Stats

if TYPE_CHECKING:
    from airflow_skynomad.scheduler.state.journal import Journal

log = logging.getLogger(__name__)


class Gauges:
    """This sends a running job's cost, preemptions, slack and GPU use as gauges."""

    def __init__(self) -> None:
        self._sending: asyncio.Task[None] | None = None

    def update(self, journal: Journal) -> None:
        """Send the journal's totals in the background, unless the last send is still running.

        It never waits, because a metrics backend may block on DNS.
        """
        if journal.is_done or (self._sending and not self._sending.done()):
            return
        figures = {
            "cost_usd": journal.spent_usd,
            "preemptions": journal.preemptions,
            "migrations": journal.migrations,
        }
        if (finish := journal.timeline.earliest_finish) is not None:
            figures["slack_seconds"] = journal.deadline.at - finish
        if (launch := journal.current) and launch.status and (gpus := launch.status.gpus):
            figures["gpu_utilization_percent"] = fmean(gpu.percent for gpu in gpus)
            figures["gpu_memory_gb"] = max(gpu.used_mib for gpu in gpus) / 1024
        send = partial(_send, figures, _tags(journal.job))
        self._sending = asyncio.create_task(in_spare_thread(send))


def report_end(ti: Any, result: Result, summary: Mapping[str, Any]) -> None:
    """Send a finished job's totals, and count whether it met its deadline."""
    tags = _tags(ti)
    totals = ("cost_usd", "preemptions", "migrations")
    _send({name: summary[name] for name in totals if name in summary}, tags)
    # After any other failure, a retry may still meet the deadline.
    if result in (Result.SUCCEEDED, Result.LATE):
        verdict = "met" if summary.get("deadline_met") else "missed"
        with _harmless():
            Stats.incr(f"skynomad.deadline_{verdict}", tags=tags)


def _send(figures: Mapping[str, float], tags: dict[str, str]) -> None:
    with _harmless():
        for name, value in figures.items():
            Stats.gauge(f"skynomad.{name}", value, tags=tags)


def _tags(task: Any) -> dict[str, str]:
    tags = {"dag_id": task.dag_id, "task_id": task.task_id}
    # Mapped tasks run side by side, and would overwrite each other's gauges.
    return tags if task.map_index in (None, -1) else tags | {"map_index": str(task.map_index)}


@contextlib.contextmanager
def _harmless() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        log.debug("Could not send a metric: %s", error)
