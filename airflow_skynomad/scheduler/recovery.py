"""These functions end the machines of a job whose journal is missing or beyond repair."""

from __future__ import annotations

import contextlib

from airflow_skynomad.clouds.interface import JobTag, State
from airflow_skynomad.clouds.zones import reachable_machines
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.job import Result, Ticket
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import Journal, JournalDamaged, journal_key
from airflow_skynomad.scheduler.state.lease import LeaseLost
from airflow_skynomad.scheduler.world import World


async def load_journal(world: World, ticket: Ticket) -> tuple[Journal, str] | None:
    """Return the ticket's journal and its version, or None if a later try has taken the job over.

    A journal that was deleted is put back with a verdict of failure, so that its machines end and
    its checkpoint is kept. If that cannot be done, they are ended by their tag and this raises
    `JournalDamaged`.
    """
    try:
        while not (found := await world.journals.load(ticket.job)):
            await _put_back(world, ticket)
    except JournalDamaged as error:
        raise JournalDamaged(f"{error} {await end_by_tag(world, ticket.job)}") from None
    return found if found[0].claim == ticket.claim else None


async def end_by_tag(world: World, job: str) -> str:
    """End every machine that has the job's tag, and return a sentence on how that went."""
    notices, fleet, tag = Notices(), world.fleet, JobTag(job, world.now())
    left: list[Region] = []
    for region in fleet.regions:
        left.append(region)
        with notices.tolerating(f"end the job's machines in {region.name}", again=False):
            cloud = fleet.cloud_of(region)
            groups, outage = await reachable_machines(cloud, tag, region)
            # The machines were listed before this check, so none belongs to a newer try.
            with contextlib.suppress(JournalDamaged):
                if await world.journals.load(job):
                    return "Another try has begun since."
            for group in groups:
                if group.state is State.ALIVE or group.lingers:
                    await cloud.terminate(region, group.token)
            if outage:
                raise outage
            left.remove(region)
    if left:
        names = ", ".join(region.name for region in left)
        return f"Any machine that the job has in {names} runs until its hard limit."
    return "The job has no machine left."


async def _put_back(world: World, ticket: Ticket) -> None:
    url = f"{await world.channel.bucket_url(world.fleet.home)}/{journal_key(ticket.job)}"
    journal = await world.journals.load_backup(ticket.job)
    if journal is None or journal.claim != ticket.claim:
        raise JournalDamaged(
            f"The journal {url} is missing. It was deleted, or this process's connection leads to "
            "another account than the worker's. A retry starts the job afresh."
        )
    lease = world.lease(journal)
    JobState(lease, world.fleet.timing).conclude(
        Result.FAILED,
        f"The journal {url} was deleted while the job ran.\nIt has been put back from its backup, "
        "and a retry resumes from the checkpoint. To stop a job, mark its task as failed.",
    )
    with contextlib.suppress(LeaseLost):  # Another driver, or a new try, came first.
        await (await lease.seize(world.new_id())).release()
