"""Finds the machines that a journal proves to be unused, and ends them. Every call blocks."""

from __future__ import annotations

import asyncio

from airflow_skynomad.admin.listing import Record, Site
from airflow_skynomad.agent.protocol import Orders
from airflow_skynomad.checkpoints.records import decode
from airflow_skynomad.clouds.interface import Tagged
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.scheduler.report.task_log import when
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.scheduler.state.launch import Ending, Launch, Phase
from airflow_skynomad.scheduler.state.lease import lease_seconds

GRACE_SECONDS = 900.0
"""A machine that seems unused is left alone this long, in case it is still working.

That is longer than a probe, a failover, a last save at the hard limit or likely clock skew.
"""


def knows_of(journal: Journal, machine: Tagged) -> bool:
    """Return whether the journal is recent enough to know of the machine.

    It may not be, since a later try may have used another home bucket.
    """
    tokens = map(journal.token, range(1, journal.requests + 1))
    return machine.launched_at <= journal.written_at or machine.token in tokens


def why_orphaned(site: Site, machine: Tagged, journal: Journal, now: float) -> str | None:
    """Return why a machine is no longer needed, or None if it may still be working."""
    launch = _launch_of(journal, machine)
    if journal.is_done:
        return "its job has ended"
    if launch is None:
        may_be_a_probe = now - machine.launched_at < GRACE_SECONDS
        return None if may_be_a_probe else "its job has no such launch open"
    if now - journal.written_at < GRACE_SECONDS + lease_seconds(journal.spec):
        return None
    deserted = f"its job has had no driver since {when(journal.written_at)}"
    if machine.is_stopped:
        return f"it has stopped, and {deserted}"
    if launch.phase is Phase.ENDING:
        return f"it was to be ended, and {deserted}"
    if now > _hard_limit(site, journal, launch) + GRACE_SECONDS:
        return f"it is past its hard limit, and {deserted}"
    return None


def end(site: Site, machine: Tagged, record: Record, now: float) -> None:
    """End an orphaned machine. Raise `Conflict` and leave it running if a driver has returned."""
    launch = _launch_of(record.journal, machine)
    # A closed or ending launch never reopens, so only a live one needs the write.
    if launch and launch.phase is not Phase.ENDING:
        launch.phase, launch.ending = Phase.ENDING, launch.ending or Ending.LEFT
        launch.ended_at = launch.ended_at or now
        record.write()
    terminate(site, machine)


def terminate(site: Site, machine: Tagged) -> None:
    asyncio.run(site.cloud.terminate(site.region, machine.token))


def _launch_of(journal: Journal, machine: Tagged) -> Launch | None:
    return next((launch for launch in journal.launches if launch.token == machine.token), None)


def _hard_limit(site: Site, journal: Journal, launch: Launch) -> float:
    # The orders are what the machine obeys. A driver can die between them and the journal.
    found = site.store and site.store.read(journal.mailbox(launch.number).orders)
    if found:
        return max(launch.expires_at, decode(Orders, found.data).expires_at)
    if launch.phase in (Phase.REQUESTED, Phase.STARTING):
        return max(launch.expires_at, launch.launched_at + 2 * site.cloud.timing.boot_seconds)
    raise SkyNomadError("its orders are in none of these buckets, so its limit is not known")
