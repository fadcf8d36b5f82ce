"""This module ends machines: those that the journal marks as ending, and any orphans."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Sequence

from airflow_skynomad.agent.protocol import Stage
from airflow_skynomad.checkpoints.head import Head
from airflow_skynomad.clouds.interface import MachineGroup, State
from airflow_skynomad.clouds.zones import machines_for_zone, reachable_machines, terminate_launch
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.act.fallback import drop_damaged, fall_back_or_fail
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.observe.boots import note_fault
from airflow_skynomad.scheduler.observe.buckets import BucketHealth
from airflow_skynomad.scheduler.observe.checkpoints import take_checkpoints
from airflow_skynomad.scheduler.observe.clocks import with_clock
from airflow_skynomad.scheduler.observe.machines import MachineWatcher
from airflow_skynomad.scheduler.observe.stalls import count_stall
from airflow_skynomad.scheduler.report import task_log
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import MAX_PAST_LAUNCHES, Results
from airflow_skynomad.scheduler.state.launch import Ending, Launch, PastLaunch
from airflow_skynomad.scheduler.state.saves import note_stop
from airflow_skynomad.scheduler.state.speeds import note_kept_work, whole_work
from airflow_skynomad.scheduler.world import Channel, Fleet

MAX_LOSSES_IN_A_ROW = 3
"""The job fails once this many machines in a row break with no checkpoint in between."""
MAX_GPU_FAULTS = 3
"""A try changes machine at most this many times for GPU faults. The next fails the job."""
LAST_LINES_SECONDS = 1.0
"""A cancel waits at most this long for a machine's last output before terminating it."""


class Stopper:
    """The stopper terminates machines, bars them from saving, and records how they ended."""

    def __init__(
        self,
        state: JobState,
        fleet: Fleet,
        channel: Channel,
        watcher: MachineWatcher,
        buckets: BucketHealth,
        notices: Notices,
    ) -> None:
        self._state = state
        self._fleet = fleet
        self._channel = channel
        self._watcher = watcher
        self._buckets = buckets
        self._notices = notices

    async def ask_for_last_lines(self, launches: Sequence[Launch]) -> None:
        """Bar the launches from saving, and wait briefly for their agents' last output."""

        state = self._state

        async def ask(launch: Launch) -> None:
            mailbox = state.journal.mailbox(launch.number)
            with contextlib.suppress(Exception):  # `close` meets the same trouble, and reports it.
                await self._channel.seal(launch.region, mailbox)
                for rank in range(state.spec.num_nodes):
                    while status := await self._channel.status(launch.region, mailbox, rank):
                        if status.stage.is_final:
                            break
                        await asyncio.sleep(LAST_LINES_SECONDS / 10)

        if launches:
            await state.save()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(LAST_LINES_SECONDS):
                    await asyncio.gather(*map(ask, launches))

    async def close(self, launch: Launch) -> None:
        """Terminate a launch and bar it from saving. If one of those fails, do the other."""
        state = self._state
        journal, region = state.journal, launch.region
        await state.save()
        if not (launch.is_terminated or await self._is_left_to_the_cloud(launch)):
            with self._notices.tolerating(f"end the machine in {launch.zone.name}"):
                await terminate_launch(self._fleet.cloud_of(region), launch.zone, launch.token)
                launch.is_terminated = True
                launch.ended_at = state.now() if launch.ended_at is None else launch.ended_at
        if not launch.is_sealed:
            with self._buckets.using(region):
                head = await self._channel.seal(region, journal.mailbox(launch.number))
                await self._watcher.read_status(launch, last_time=True)
                if launch.number == journal.publisher:
                    take_checkpoints(state, launch, head)
                    note_stop(journal, launch, head)
                launch.is_sealed = True
                _read_final_status(state, launch, head)
                count_stall(state, launch, launch.has_saved(head))
        if launch.is_terminated and launch.is_sealed:
            retire(state, launch)

    async def sweep(self) -> bool:
        """End machines that have the job's tag but no open launch. Return whether that worked."""
        state = self._state
        regions = list(dict.fromkeys([*self._fleet.regions, *state.journal.regions_used]))
        began_at = state.now()
        found = await asyncio.gather(*(self._orphans(region) for region in regions))
        # An orphan on a cluster costs nothing and ends itself, so an outage there holds no job up.
        clean = all(
            is_whole or region in state.journal.cluster_use.regions
            for region, (_, is_whole) in zip(regions, found, strict=True)
        )
        if any(tokens for tokens, _ in found):
            # If this write succeeds, none of the listed machines belongs to a later driver.
            await state.save()
        for region, (tokens, _) in zip(regions, found, strict=True):
            for token in tokens:
                try:
                    await self._fleet.cloud_of(region).terminate(region, token)
                except Exception as error:
                    self._notices.trouble(f"end a stray machine in {region.name}", error)
                    clean = False
        if clean and began_at >= state.journal.doubt_until:
            state.journal.doubt_until = 0.0
        return clean

    async def _is_left_to_the_cloud(self, launch: Launch) -> bool:
        """Return whether to let the cloud end a preempted machine, which makes it free."""
        state = self._state
        if not launch.free_until or launch.ending is not Ending.PREEMPTED:
            return False
        cloud, now = self._fleet.cloud_of(launch.region), state.now()
        with self._notices.tolerating(f"list the machines in {launch.region.name}"):
            groups = await machines_for_zone(cloud, state.journal.tag, launch.zone)
            group = next((each for each in groups if each.token == launch.token), None)
            if group and (group.ended_at or now) <= launch.free_until:
                launch.free_nodes = group.preempted_nodes
            if not (group and (group.state is State.ALIVE or group.lingers)):
                return False
        return not state.journal.verdict and now < min(launch.stop_by, launch.free_until)

    async def _orphans(self, region: Region) -> tuple[list[str], bool]:
        """Return the tokens of a region's orphaned machines, and whether all zones answered."""
        journal = self._state.journal
        groups: Sequence[MachineGroup] = ()
        is_whole = False
        with self._notices.tolerating(f"look for stray machines in {region.name}"):
            cloud = self._fleet.cloud_of(region)
            groups, outage = await reachable_machines(cloud, journal.tag, region)
            if outage:
                raise outage
            is_whole = True
        known = {launch.token for launch in journal.launches}
        costly = [group for group in groups if group.state is State.ALIVE or group.lingers]
        return [group.token for group in costly if group.token not in known], is_whole


def _read_final_status(state: JobState, launch: Launch, head: Head) -> None:
    """Act on an ended launch's last status: record a success, a failure or a lost machine."""
    journal, status = state.journal, launch.status
    stage, why = (status.stage, status.detail) if status else (None, "")
    was_preempted = launch.ending is Ending.PREEMPTED or bool(status and status.notice)
    kept = status if stage is Stage.SUCCEEDED else next(iter(head.checkpoints), None)
    note_kept_work(journal, launch, kept.work_seconds if kept else 0.0, state.timing.speedup)
    if launch.is_on_cluster and kept:
        journal.cluster_use.work_seconds += max(0.0, kept.work_seconds - launch.restored_seconds)
    if status and stage is Stage.SUCCEEDED:
        finished_at = min(max(status.at, launch.launched_at), state.now())
        journal.results = Results(
            launch.region,
            launch.number,
            whole_work(journal, status),
            finished_at,
            status.has_failed_lines,
            status.has_result_list,
        )
        state.conclude(Result.SUCCEEDED)
    elif status and stage is Stage.FAILED and not was_preempted:
        fall_back_or_fail(state, launch, status, head)
    elif status and status.has_gpu_fault and not was_preempted:
        _count_gpu_fault(state, launch, why)
    elif stage is Stage.CORRUPT:
        drop_damaged(journal, launch.restore, why)
    elif launch.ending is Ending.LOST or (stage is Stage.BROKEN and not was_preempted):
        if launch.ending is not Ending.LOST:
            task_log.lost(launch, why)
        _count_loss(state, launch, launch.trouble or why)
    elif status and status.is_shut_down and launch.ending is Ending.PREEMPTED:
        # A job that reboots its machine would otherwise pass for preempted, for ever.
        _count_loss(state, launch, "it was shut down, and the cloud had announced nothing")


def _count_gpu_fault(state: JobState, launch: Launch, why: str) -> None:
    state.journal.gpu_faults.append(launch.capacity.name if launch.capacity else "")
    if (count := len(state.journal.gpu_faults)) <= MAX_GPU_FAULTS:
        return task_log.lost(
            launch, f"{why}. The job moves to another ({count} of {MAX_GPU_FAULTS})"
        )
    return state.conclude(
        Result.FAILED,
        f"{count} machines had a GPU fault, so the job itself may be the cause. The last was in "
        f"{launch.zone.name}: {why}.",
    )


def _count_loss(state: JobState, launch: Launch, why: str) -> None:
    journal = state.journal
    if launch.ready_at is None:
        return note_fault(state, launch, why)
    why = with_clock(state, launch, why)
    journal.losses_in_a_row += 1
    if journal.losses_in_a_row >= MAX_LOSSES_IN_A_ROW:
        state.conclude(
            Result.FAILED, task_log.too_many_losses(journal.losses_in_a_row, launch, why)
        )


def retire(state: JobState, launch: Launch) -> None:
    """Move an ended launch to the past launches, and add its cost to the ledger."""
    journal = state.journal
    ended_at = state.now() if launch.ended_at is None else launch.ended_at
    launch.meter.stop(state.hours(ended_at))
    if launch.free_nodes:
        free_usd = launch.meter.usd * min(1.0, launch.free_nodes / state.spec.num_nodes)
        launch.meter.usd -= free_usd
        task_log.not_billed(launch, free_usd)
    if launch.is_queued:
        return journal.launches.remove(launch)
    ready_hours = None if launch.ready_at is None else state.hours(launch.ready_at)
    journal.ledger.add_launch(launch.meter, ready_hours)
    journal.launches.remove(launch)
    if launch.is_on_cluster:
        journal.cluster_use.seconds += ended_at - launch.launched_at
        journal.cluster_use.usd += launch.meter.usd
        journal.cluster_use.preemptions += launch.ending is Ending.PREEMPTED
    past = PastLaunch(
        launch.zone,
        launch.mode,
        launch.launched_at,
        launch.ready_at,
        ended_at,
        launch.ending or Ending.LEFT,
        launch.meter.usd,
        launch.capacity,
    )
    journal.past = [*journal.past, past][-MAX_PAST_LAUNCHES:]
