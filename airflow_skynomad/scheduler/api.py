"""The scheduler's three verbs. None blocks the event loop, and each logs its part of the story."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Outcome, Ticket, Try
from airflow_skynomad.scheduler.world import World


async def submit(
    world: World,
    job: JobId,
    spec: JobSpec,
    *,
    deadline: Callable[[float], Deadline],
    attempt: Try,
    workdir: Path | None = None,
) -> Ticket:
    """Ship the code and record the job, taking it over from any earlier try. Launches nothing.

    `deadline` is given the time at which the job starts. A retry keeps the first try's answer.
    """
    raise NotImplementedError


async def drive(world: World, ticket: Ticket) -> Outcome | None:
    """Run the job to its end, when it has no machine left. None if the ticket has lapsed.

    While another driver holds the lease, this one waits. Cancelling it leaves machines running.
    """
    raise NotImplementedError


async def cancel(world: World, ticket: Ticket, reason: str) -> None:
    """End the job's machines and keep its checkpoint. Does nothing if the ticket has lapsed."""
    raise NotImplementedError
