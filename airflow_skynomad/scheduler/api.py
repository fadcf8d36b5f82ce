"""These functions submit, drive and cancel a job, without blocking the event loop."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from airflow_skynomad.clouds.calls import in_thread
from airflow_skynomad.clouds.image_release import CURRENT_RELEASE
from airflow_skynomad.clouds.machine_types import MachineType
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.policy.model import Policy
from airflow_skynomad.policy.registry import load_policy
from airflow_skynomad.scheduler import new_try
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Outcome, Ticket, Try
from airflow_skynomad.scheduler.loop import BeforeStep, Loop, OnStep, WhyStop
from airflow_skynomad.scheduler.observe.image_release import recover_image_release
from airflow_skynomad.scheduler.parts import Parts
from airflow_skynomad.scheduler.recovery import end_by_tag, load_journal
from airflow_skynomad.scheduler.report import task_log
from airflow_skynomad.scheduler.report.log_keeper import complete_files, locate_log, note_sources
from airflow_skynomad.scheduler.report.summary import log_summary, outcome
from airflow_skynomad.scheduler.sharing.earlier_runs import recall
from airflow_skynomad.scheduler.state.inputs import Input
from airflow_skynomad.scheduler.state.journal import (
    Journal,
    JournalDamaged,
    data_prefix,
    format_for,
)
from airflow_skynomad.scheduler.state.lease import Lease, LeaseLost, lease_seconds
from airflow_skynomad.scheduler.state.tries import (
    Start,
    check_accounts,
    has_succeeded,
    how_to_start,
)
from airflow_skynomad.scheduler.world import World

CANCEL_TRIES = 120
"""A cancel makes this many attempts, over about two hours, if the journal is unreachable."""


async def submit(
    world: World,
    job: JobId,
    spec: JobSpec,
    *,
    deadline: Callable[[float], Deadline],
    attempt: Try,
    workdir: Path | None = None,
    files: Input | None = None,
) -> Ticket:
    """Upload the code and record the job, taking it over from any earlier try.

    No machine is launched. `deadline` is called with the job's start time, and a retry keeps the
    first try's deadline. `files` are a shard's input files, which its batch has already listed.
    """
    home, now, claim = world.fleet.home, world.now(), world.new_id()
    if spec.output_url:
        await world.supplies.check_output(spec.output_url)
    if spec.secrets:
        await world.supplies.check_secrets(spec.secrets)
    surveys = [await world.supplies.survey(name, url) for name, url in spec.inputs.items()]
    inputs = [survey.data for survey in surveys] + ([files] if files else [])
    usual, shipped_to = await recall(world, job, spec), None
    while True:
        earlier, version = await _earlier_try(world, job) or (None, None)
        if earlier and world.now() < earlier.cleanup_until:
            await asyncio.sleep(1)
            continue
        if earlier and world.logs:
            note_sources(earlier)
        start = how_to_start(earlier, attempt, spec)
        if earlier and start is not Start.AFRESH:
            check_accounts(earlier, spec)
        if earlier:
            generation = earlier.generation + (start is Start.AFRESH)
        else:
            generation = await world.journals.unused_generation(job.key)
        due = earlier.deadline if earlier and start is Start.RETRY else deadline(now)
        if workdir and shipped_to != generation:
            code = await world.supplies.ship(home, data_prefix(job.key, generation), workdir)
            spec, shipped_to = (
                replace(spec, program=replace(spec.program, workdir=code)),
                generation,
            )
        url = spec.output_url or (
            f"{await world.channel.bucket_url(home)}/outputs/{job.key}/{generation}"
        )
        if earlier and start is not Start.AFRESH:
            if start is Start.RETRY and earlier.is_done and has_succeeded(earlier):
                # The results stay at the earlier URL, even if the template has changed.
                url = earlier.output_url
            new_try.note_failure(earlier)
            journal = replace(
                earlier, spec=spec, deadline=due, output_url=url, attempt=attempt, claim=claim
            )
            new_try.reopen(world, journal, start)
        else:
            journal = Journal(job, job.key, spec, now, due, url, attempt, claim)
            journal.generation, journal.launch_offset = generation, round(now * 1000)
            journal.image_release = CURRENT_RELEASE
            if earlier:
                journal.epoch, journal.regions_used = earlier.epoch, earlier.regions_used
                journal.log = earlier.log
                new_try.carry_over_costs(earlier, journal)
            # The new job inherits the lost job's regions, so that the data there is deleted.
            elif lost := await world.journals.load_backup(job.key):
                journal.regions_used = [r for r in lost.regions_used if r in world.fleet.regions]
        journal.format = max(journal.format, format_for(spec))
        await new_try.find_seed(world, journal)
        usual.enter_in(journal)
        if world.logs:
            await locate_log(world, journal)
            journal.log.say(now, task_log.new_try(journal))
        # A clear may follow a change to the data, so only a retry keeps the earlier copies.
        if start is not Start.RETRY or _sources(journal.inputs) != _sources(inputs):
            prefix = f"{journal.prefix}inputs/{attempt.number}-{claim[:8]}"
            journal.inputs = [replace(each, prefix=f"{prefix}/{each.name}/") for each in inputs]
            new_try.stop_unstarted(world, journal)
        for data, survey in zip(journal.inputs, surveys, strict=False):
            data.listing = await world.supplies.record(journal.prefix, survey)
        with contextlib.suppress(LeaseLost):  # The earlier try's driver wrote meanwhile.
            lease = await world.seize(journal, version)
            await lease.release()
            task_log.submitted(journal, now, world.fleet.timing.speedup)
            if earlier and start is Start.AFRESH and spec.resume_from and earlier.saved:
                task_log.log.info("The earlier try's checkpoint is not used.")
            task_log.chosen_gpus(journal)
            task_log.whole_log(journal, home)
            return Ticket(job.key, claim)
        if earlier and earlier.is_done:
            shipped_to = None  # Clean-up wrote the journal, and may have deleted the code.


async def _earlier_try(world: World, job: JobId) -> tuple[Journal, str] | None:
    try:
        return await world.journals.load(job.key)
    except JournalDamaged as error:
        raise JournalDamaged(f"{error} {await end_by_tag(world, job.key)}") from None


def _sources(inputs: list[Input]) -> list[tuple[str, str, int]]:
    return [(each.name, each.url, each.size_bytes) for each in inputs]


async def drive(
    world: World,
    ticket: Ticket,
    policy: Policy | None = None,
    on_step: OnStep | None = None,
    before_step: BeforeStep | None = None,
    why_stop: WhyStop | None = None,
) -> Outcome | None:
    """Run the job until it has ended and has no machine left, and return its outcome.

    Return None if a later try has taken the job over. This waits while another driver holds the
    lease. Cancelling the coroutine leaves the machines running.

    `policy` replaces the job's own policy. `on_step` is called with the journal after every step.
    It must not change the journal, and may raise to hand the job to another driver. `before_step`
    may delay each step after the first. Once `why_stop` returns a reason, the job is cancelled, and
    may save first.
    """
    speedup, was_ousted = world.fleet.timing.speedup, False
    while isinstance(lease := await _acquire(world, ticket), Lease):
        journal, parts = lease.journal, Parts(world, lease)
        if journal.requests > journal.requests_settled:
            parts.state.schedule_orphan_sweep()  # The driver before may have left a probe behind.
        for launch in journal.launches:
            launch.was_adopted, launch.heard_at = True, world.now()
        try:
            async with lease.kept():
                with parts.log.keeping():
                    await _start_driving(world, parts)
                    await recover_image_release(journal, world.fleet, parts.notices)
                    policy = policy or await in_thread(partial(load_policy, journal.spec.policy))
                    await Loop(parts, policy).until_done(on_step, before_step, why_stop)
        except LeaseLost:
            was_ousted = True
            continue
        except (Exception, asyncio.CancelledError):
            await lease.release()
            raise
        log_summary(journal, world.fleet)
        return outcome(journal, speedup)
    if lease:
        await complete_files(world, lease)
    if lease and was_ousted:
        await _end_late_launches(world, ticket)
    return outcome(lease, speedup) if lease else None


async def _acquire(world: World, ticket: Ticket) -> Lease | Journal | None:
    """Wait for the job's lease and return it.

    Return the journal instead if the job is done, or None if a later try has taken it over. The
    holder counts as dead once the journal has not changed for the length of a lease. That is timed
    on our own clock, so clock skew cannot make two drivers keep taking the lease from each other.
    """
    seen, seen_at, pause = None, 0.0, 1.0
    notices = task_log.Notices()
    while True:
        try:
            if not (found := await load_journal(world, ticket)):
                return None
            journal, version = found
            if journal.is_done:
                return journal
            if version != seen:
                seen, seen_at = version, world.now()
            if not journal.holder or world.now() - seen_at >= lease_seconds(journal.spec):
                return await world.seize(journal, version)
            notices.once("lease", "Another triggerer holds this job. Standing by until it lets go.")
            pause = lease_seconds(journal.spec) / 10
        except LeaseLost:
            pass
        except SkyNomadError:
            raise
        except Exception as error:
            notices.trouble("read the journal", error)
            pause = min(30.0, 2 * pause)
        await asyncio.sleep(pause)


async def _start_driving(world: World, parts: Parts) -> None:
    journal = parts.state.journal
    for launch in journal.launches:
        if launch.ending is None and not launch.is_queued:
            task_log.adopted(launch)
    if not journal.log.url:  # An earlier release submitted the job.
        await parts.log.locate()
        task_log.whole_log(journal, world.fleet.home)
    # The worker could read them, but a triggerer may not, and a machine would wait in vain.
    if journal.spec.secrets and not (journal.launches or journal.verdict):
        try:
            await world.supplies.check_secrets(journal.spec.secrets)
        except Exception as error:
            if isinstance(error, SkyNomadError):
                raise
            parts.notices.trouble("read the secrets", error)


async def _end_late_launches(world: World, ticket: Ticket) -> None:
    """End any machine that we were launching when we lost the lease, once the job is done."""
    with contextlib.suppress(LeaseLost, Exception):
        found = await world.journals.load(ticket.job)
        if found and found[0].claim == ticket.claim and found[0].is_done:
            await Parts(world, await world.seize(*found)).stopper.sweep()


async def cancel(world: World, ticket: Ticket, reason: str) -> None:
    """End the job's machines and keep its checkpoint, unless a later try has taken the job over."""
    failures = contests = 0
    while True:
        try:
            if not (found := await load_journal(world, ticket)):
                return None
            if found[0].is_done:
                return await complete_files(world, found[0])
            lease = await world.seize(*found)
            async with lease.kept():
                parts = Parts(world, lease)
                with parts.log.keeping():
                    await parts.finisher.cancel(reason)
            return log_summary(lease.journal, world.fleet)
        except JournalDamaged as error:
            return task_log.log.warning("%s", error)
        except LeaseLost:
            # A worker and a triggerer may both be cancelling. Back off so that one finishes.
            await asyncio.sleep(min(2**contests - 1, 60))
            contests += 1
        except Exception as error:
            failures += 1
            if failures == CANCEL_TRIES or isinstance(error, SkyNomadError):
                raise
            await asyncio.sleep(failures)


async def earlier_machine_types(
    world: World, job: JobId, attempt: Try
) -> dict[str, list[MachineType]]:
    """Return the machine types that `gpus=` resolved to in the last try, if this is a retry."""
    earlier, _ = await _earlier_try(world, job) or (None, None)
    return (
        earlier.spec.machine_types
        if earlier and how_to_start(earlier, attempt) is Start.RETRY
        else {}
    )
