"""These functions carry state over from an earlier try's journal to a new try."""

from __future__ import annotations

from dataclasses import replace

from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.report import task_log
from airflow_skynomad.scheduler.report.summary import on_demand_usd
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import EarlierJob, Journal, Saving
from airflow_skynomad.scheduler.state.launch import Ending, Phase
from airflow_skynomad.scheduler.state.progress import saved_seconds
from airflow_skynomad.scheduler.state.timeline import FailedTry
from airflow_skynomad.scheduler.state.tries import Start, has_succeeded
from airflow_skynomad.scheduler.world import World

MOST_EARLIER_JOBS = 50
"""Beyond this many earlier jobs, the oldest two are merged, so that their cost is kept."""


def carry_over_costs(earlier: Journal, journal: Journal) -> None:
    """Copy the costs of `earlier` into the journal of the job that starts afresh in its place."""
    before, now, jobs = earlier.spec.shard, journal.spec.shard, earlier.earlier_jobs
    if before and now and before.plan == now.plan:  # The new job continues the same shard.
        journal.ledger, journal.written_off_usd = replace(earlier.ledger), earlier.ledger.total_usd
        journal.preemptions, journal.migrations = earlier.preemptions, earlier.migrations
    else:
        jobs = [*jobs, _as_earlier(earlier)]
    if len(jobs) > MOST_EARLIER_JOBS:
        first, second, *rest = jobs
        cost_usd = first.cost_usd + second.cost_usd
        jobs = [replace(second, cost_usd=cost_usd, on_demand_usd=None), *rest]
    journal.earlier_jobs = jobs


def _as_earlier(journal: Journal) -> EarlierJob:
    verdict = journal.verdict
    return EarlierJob(
        state=(verdict.result if verdict else Result.CANCELLED).value,
        started_at=journal.started_at,
        deadline_at=journal.deadline.at,
        finished_at=journal.results.finished_at if journal.results else None,
        ended_at=verdict.at if verdict else journal.written_at,
        cost_usd=journal.spent_usd,
        on_demand_usd=on_demand_usd(journal, journal.timeline.speedup),
        preemptions=journal.preemptions,
        migrations=journal.migrations,
    )


def note_failure(earlier: Journal) -> None:
    """Record an earlier try's failure in the timeline, before the new try forgets it."""
    if (verdict := earlier.verdict) and not has_succeeded(earlier):
        reason = verdict.message.partition("\n")[0]
        earlier.timeline.fail_try(FailedTry(verdict.at, earlier.attempt.number, reason))


async def find_seed(world: World, journal: Journal) -> None:
    """Resolve `resume_from`, unless the job has a checkpoint or results of its own."""
    if (source := journal.spec.resume_from) and not (journal.saved or journal.results):
        try:
            journal.seed = await world.supplies.seed(source, journal.prefix)
        except SkyNomadError as error:
            if not (journal.seed and journal.seed.source == source):
                raise
            task_log.log.warning("%s An earlier try's copy is used.", error)
        else:
            stop_unstarted(world, journal)
    if seed := journal.seed:
        size_gb = max(journal.spec.checkpoint_gb, seed.size_bytes / 1e9)
        journal.spec = replace(journal.spec, checkpoint_gb=size_gb)
        if seed.saved and seed.saved.region not in journal.regions_used:
            journal.regions_used = [*journal.regions_used, seed.saved.region]


def stop_unstarted(world: World, journal: Journal) -> None:
    """Stop machines that were told to run but have not started the command.

    Such a machine could wait for ever for the new try's inputs, which nothing would send to it.
    """
    state = JobState(world.lease(journal), world.fleet.timing)
    for launch in journal.launches:
        if launch.phase is Phase.RUNNING and launch.ready_at is None:
            state.stop(launch, Ending.LEFT)


def reopen(world: World, journal: Journal, start: Start) -> None:
    """Reset an earlier try's journal for a retry or a cleared task."""
    if has_succeeded(journal):
        if start is Start.RETRY:
            return
        # A line of the command had failed, so the job resumes from its checkpoint.
        journal.results = None
    if start is Start.CLEARED:
        journal.is_falling_back = journal.has_fallen_back_in_vain = False
        journal.proven_work_seconds, journal.spare_seconds, journal.rates = 0.0, None, {}
        journal.saving, journal.unsaved_seconds = Saving(), 0.0
        journal.pace, journal.baseline, journal.evictions = None, None, 0
    if journal.verdict or start is Start.CLEARED:
        _write_off(journal, world.fleet.timing.speedup)
    for saved in journal.saved:
        world.fleet.cloud_of(saved.region)  # Raises if the checkpoint is out of reach.
    journal.verdict, journal.is_done, journal.times_results_lost = None, False, 0
    journal.losses_in_a_row, journal.warned_late, journal.exit_code = 0, False, None
    journal.failed_boots, journal.boot_faults, journal.reopened_at = 0, {}, world.now()
    journal.stalls_in_a_row, journal.stalled_seconds = 0, 0.0
    journal.timeline.is_at_risk, journal.gpu_faults = False, []
    for data in journal.inputs:
        data.copied_to = []  # The copies may have expired. Only missing files are copied again.
    state = JobState(world.lease(journal), world.fleet.timing)
    if journal.results:
        state.conclude(Result.SUCCEEDED)
    elif start is Start.CLEARED:
        for launch in journal.launches:
            state.stop(launch, Ending.LEFT)


def _write_off(journal: Journal, speedup: float) -> None:
    """Exclude what a failed try wasted from the limit on money lost by trying spot."""
    saved_hours = saved_seconds(journal) * speedup / 3600
    worth_usd = saved_hours * (journal.on_demand_usd_per_work_hour or 0.0)
    journal.written_off_usd = max(journal.written_off_usd, journal.spent_usd - worth_usd)
