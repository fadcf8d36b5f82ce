"""This module reads what the cloud and the agent say about a launch, and detects its end."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Sequence

from airflow_skynomad.agent.protocol import Stage, Status
from airflow_skynomad.checkpoints.checksum import Damaged
from airflow_skynomad.clouds.console import Console, HasConsole
from airflow_skynomad.clouds.interface import MachineGroup, Refused, State
from airflow_skynomad.clouds.zones import machines_for_zone
from airflow_skynomad.policy.history import Seen
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.observe import boots
from airflow_skynomad.scheduler.observe.buckets import BucketHealth
from airflow_skynomad.scheduler.observe.checkpoints import take_checkpoints
from airflow_skynomad.scheduler.observe.gang_status import merge_statuses
from airflow_skynomad.scheduler.observe.gpus import note_gpu_use
from airflow_skynomad.scheduler.observe.stalls import check_for_stall
from airflow_skynomad.scheduler.observe.unsaved import check_own_disk
from airflow_skynomad.scheduler.report import task_log
from airflow_skynomad.scheduler.report.log_keeper import LogKeeper
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import Journal, Move
from airflow_skynomad.scheduler.state.kept_log import MISSING_OUTPUT, Segment, Source
from airflow_skynomad.scheduler.state.launch import Ending, Launch, Phase
from airflow_skynomad.scheduler.state.moves import note_outputs
from airflow_skynomad.scheduler.state.pace import note_fraction
from airflow_skynomad.scheduler.state.progress import cold_start_seconds, saved_seconds
from airflow_skynomad.scheduler.state.saves import note_saves
from airflow_skynomad.scheduler.state.speeds import note_report
from airflow_skynomad.scheduler.world import Channel, Fleet

COLD_STARTS_KEPT = 5
LINES_PER_TURN = 100
"""After logging this many lines, the loop yields the event loop to other triggers."""
LINES_PER_STEP = 100_000
"""A step logs about this many lines from a node, and skips the rest of a backlog."""
QUIET_HEARTBEATS = 4
LEAST_QUIET_SECONDS = 10.0
"""A new machine's console is read once it has been silent for this long."""


class MachineWatcher:
    """The watcher polls a job's machines for their state, checkpoints and output."""

    def __init__(
        self,
        state: JobState,
        fleet: Fleet,
        channel: Channel,
        buckets: BucketHealth,
        log: LogKeeper,
        notices: Notices,
    ) -> None:
        self._state = state
        self._fleet = fleet
        self._channel = channel
        self._buckets = buckets
        self._log = log
        self._notices = notices

    async def watch(self, launch: Launch) -> None:
        """Poll one launch, update the journal, and stop the launch if it has ended or hung."""
        state = self._state
        # The cloud is asked first: a machine's last status is written before it ends.
        groups: Sequence[MachineGroup] | None = None
        with self._notices.tolerating(f"list the machines in {launch.region.name}"):
            cloud = self._fleet.cloud_of(launch.region)
            groups = await machines_for_zone(cloud, state.journal.tag, launch.zone)
        before = saved_seconds(state.journal), launch.status
        with self._buckets.using(launch.region):
            await self.read_status(launch)
            if launch.number == state.journal.publisher:
                head = await self._channel.head(launch.region, state.journal.mailbox(launch.number))
                take_checkpoints(state, launch, head)
                note_saves(state.journal, launch, head, before, state.now())
        if (since := self._buckets.unreachable.get(launch.region)) is not None:
            # Do not count the machine as silent while we cannot read its bucket.
            launch.heard_at = state.now()
            if (
                launch.phase is Phase.STARTING
                and state.now() - since > state.timing.patience_seconds
            ):
                task_log.lost(launch, "its bucket cannot be reached")
                state.stop(launch, Ending.LEFT)
        group, console = next((g for g in groups or () if g.token == launch.token), None), Console()
        if launch.status is None and launch.ending is None:
            is_over = group is not None and group.state is State.ENDED
            is_over |= state.now() - launch.heard_at > state.timing.boot_seconds
            console = await self._read_console(launch, is_last_chance=is_over)
        _detect_end(state, launch, group, console, is_listed=groups is not None)
        if since is None:
            check_for_stall(state, launch)

    async def read_status(self, launch: Launch, *, last_time: bool = False) -> None:
        """Read the heartbeats of all nodes, and copy their output to the logs."""
        state = self._state
        source, statuses = await self._log.source(launch), []
        for rank in range(state.spec.num_nodes):
            status = await self._status(launch, rank)
            statuses.append(status)
            if status and status.started_at is not None and launch.ready_at is None:
                _ready(state, launch, status.started_at)
            written = status.log_segments if status else 0
            await self._pass_on_log(launch, source, rank, written, last_time)
        if source:
            source.is_whole = all(each and each.stage.is_final for each in statuses)
        status = merge_statuses(statuses, launch.status)
        if is_news := status and (not launch.status or status.at != launch.status.at):
            launch.heard_at = state.now()
        launch.status = status or launch.status
        if statuses[0] and statuses[0].save_seconds is not None:
            state.journal.save_seconds = statuses[0].save_seconds
        if is_news:
            note_report(state.journal, launch)
            note_fraction(state.journal, launch)
            note_outputs(state.journal, launch)
            note_gpu_use(state.journal, launch, state.now())
        check_own_disk(state, self._notices, launch)
        topic = f"agent {launch.number}"
        if status and status.warning:
            self._notices.warn(topic, f"{launch.zone.name}: {status.warning}")
        elif status:
            self._notices.withdraw(
                topic, f"{launch.zone.name}: the machine's warning no longer holds"
            )

    async def _status(self, launch: Launch, rank: int) -> Status | None:
        mailbox = self._state.journal.mailbox(launch.number)
        try:
            return await self._channel.status(launch.region, mailbox, rank)
        except Damaged as error:
            # A live machine soon writes another. One that has ended counts as lost.
            self._notices.warn(
                "damaged status",
                f"The heartbeat {mailbox.status(rank)} in {launch.region.name} is damaged "
                f"({error}), and is ignored.",
            )
            return None

    async def _pass_on_log(
        self, launch: Launch, source: Source | None, rank: int, written: int, last_time: bool
    ) -> None:
        mailbox, count = self._state.journal.mailbox(launch.number), 0
        # A machine can die between uploading output and the heartbeat that counts it.
        while (segment := launch.log_segments.get(rank, 0)) < written or last_time:
            if count >= LINES_PER_STEP and segment < written - 2:
                task_log.skipped(written - 2 - segment)
                segment = written - 2
            text = await self._channel.log(launch.region, mailbox, rank, segment)
            if text is None and segment >= written:
                break
            text = MISSING_OUTPUT if text is None else text
            if source:
                self._log.offer(source, Segment(rank, segment, text))
            for line in text.removesuffix("\n").split("\n"):
                task_log.output(line, rank if self._state.spec.num_nodes > 1 else None)
                count += 1
                if count % LINES_PER_TURN == 0:
                    await asyncio.sleep(0)
            launch.log_segments[rank] = segment + 1

    async def _read_console(self, launch: Launch, *, is_last_chance: bool) -> Console:
        """Return the boot console of a machine whose agent has not yet sent a heartbeat.

        The result is empty if a read is not due yet, or if the console cannot be read.
        """
        state = self._state
        now, quiet = (
            state.now(),
            max(LEAST_QUIET_SECONDS, QUIET_HEARTBEATS * state.heartbeat_seconds),
        )
        due_at = max(launch.launched_at + quiet, launch.console_read_at + state.spec.poll_seconds)
        if not is_last_chance and now < due_at:
            return Console()
        launch.console_read_at, cloud = now, self._fleet.cloud_of(launch.region)
        with contextlib.suppress(Exception):
            try:
                if isinstance(cloud, HasConsole):
                    return await cloud.console(launch.region, launch.token)
            except Refused as refusal:
                self._notices.trouble(f"read a console in {launch.region.cloud}", refusal)
        return Console()


def _ready(state: JobState, launch: Launch, started_at: float) -> None:
    launch.ready_at = max(min(started_at, state.now()), launch.launched_at)
    # A pod is accepted only once it runs, so its quick start says nothing about rented machines.
    is_telling = launch.ready_at - launch.launched_at > cold_start_seconds(state.journal)
    if not launch.was_adopted and (is_telling or not launch.is_on_cluster):
        measured = [*state.journal.cold_starts_seconds, launch.ready_at - launch.launched_at]
        state.journal.cold_starts_seconds = measured[-COLD_STARTS_KEPT:]
        move = Move(launch.transferred_bytes, measured[-1], launch.object_seconds)
        _note_move(state.journal, move)
    boots.note_good_boot(state, launch)
    task_log.ready(state.journal, launch)


def _note_move(journal: Journal, move: Move) -> None:
    """Keep a measured cold start for estimates, unless it copied much less than the last one."""
    last = journal.largest_move
    has_the_bytes = move.size_bytes > 0.9 * last.size_bytes
    if has_the_bytes or (not last.size_bytes and move.object_seconds > 0.9 * last.object_seconds):
        journal.largest_move = move


def _detect_end(
    state: JobState,
    launch: Launch,
    group: MachineGroup | None,
    console: Console,
    *,
    is_listed: bool,
) -> None:
    """Stop a launch if its status or the cloud shows that it has ended, hung or been preempted.

    `is_listed` is true if the cloud answered the listing, whether or not `group` was in it.
    """
    now, status, timing = state.now(), launch.status, state.timing
    tail = f". Its console ends:\n{console.tail}" if console.tail else ""
    launch.was_listed |= group is not None
    silence = now - launch.heard_at
    # The cloud's list can be stale, so a machine that is missing from it must also be quiet.
    vanished = (
        is_listed
        and group is None
        and silence >= state.spec.poll_seconds
        and (launch.was_listed or silence > timing.patience_seconds)
    )
    gone = vanished or (group is not None and group.state is not State.ALIVE)
    if gone:
        last_sign = (group.ended_at if group else status and status.at) or now
        launch.ended_at = min(max(last_sign, launch.launched_at), now)
    final = status is not None and status.stage.is_final
    taken = (vanished and launch.mode is Mode.SPOT) or (group and group.state is State.PREEMPTED)
    # A machine that is being taken away kills its processes, and may live to report that. Only
    # its notice counts: to a cloud, one that ended itself after a failure can look preempted.
    excused = status and status.notice and status.stage in (Stage.FAILED, Stage.BROKEN)

    if status and final and status.stage is not Stage.STOPPED and not excused:
        state.stop(launch, Ending.EXITED, at_once=True)
    elif group and group.failure:
        state.stop(launch, Ending.EXITED, at_once=True)
        state.conclude(Result.FAILED, f"In {launch.zone.name}, {group.failure}.")
    elif console.failure:
        _lose(state, launch, f"it could not start the agent: {console.failure}")
    elif group and group.lacked_capacity and launch.ending is None:
        task_log.lost(launch, group.reason)
        boots.note_no_capacity(state, launch)
        state.stop(launch, Ending.LEFT, at_once=True)
    elif taken or (status and status.notice):
        if launch.ending is None:
            if vanished and not status:
                task_log.never_reported(launch)
            task_log.preempted(
                launch, state.span_hours((launch.ended_at or now) - launch.launched_at)
            )
        state.stop(launch, Ending.PREEMPTED, at_once=gone or final)
    elif gone or final:
        reason = group and group.reason
        _lose(state, launch, (status and status.detail) or reason or f"it ended by itself{tail}")
    elif silence > (timing.patience_seconds if status else timing.boot_seconds):
        _lose(state, launch, "its heartbeat stopped" if status else f"it never reported{tail}")
    elif launch.ending is None and launch.mode is Mode.SPOT:
        state.see(launch.zone, Seen.AVAILABLE, now, by_machine=True)

    if launch.phase is Phase.STOPPING and now > launch.stop_by:
        launch.phase = Phase.ENDING


def _lose(state: JobState, launch: Launch, why: str) -> None:
    if launch.ending is None:
        launch.trouble = why
        task_log.lost(launch, why)
    state.stop(launch, Ending.LOST, at_once=True)
