"""This module brings the code, the inputs and the checkpoint to a new machine as it boots."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from airflow_skynomad.agent.shard.records import FILES_INPUT
from airflow_skynomad.checkpoints.manifest import Corrupt
from airflow_skynomad.checkpoints.records import NewerFormat
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.act.fallback import drop_damaged
from airflow_skynomad.scheduler.background import discard
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.observe.buckets import BucketHealth
from airflow_skynomad.scheduler.report import task_log
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.state.inputs import Input
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import Journal, JournalUnreachable, Saved
from airflow_skynomad.scheduler.state.launch import Ending, Launch, Phase
from airflow_skynomad.scheduler.state.moves import object_seconds
from airflow_skynomad.scheduler.world import Arrival, World

T = TypeVar("T")

WAIT_SECONDS = 5.0


class Mover:
    """The mover copies data to a starting machine in the background. It stores no state."""

    def __init__(
        self, state: JobState, world: World, buckets: BucketHealth, notices: Notices
    ) -> None:
        self._state, self._world = state, world
        self._fleet, self._channel = world.fleet, world.channel
        self._buckets, self._notices = buckets, notices
        self._launch: int | None = None
        self._copies: dict[Hashable, asyncio.Task[Any]] = {}
        self._failing_since: float | None = None

    async def advance(self, launch: Launch) -> None:
        """Move a `STARTING` launch to `RUNNING` once all that it needs is in its region."""
        state = self._state
        if launch.number != self._launch:
            self.abandon()
            self._launch = launch.number
        try:
            is_ready = await self._gather(launch)
            if not is_ready and self._copies:
                wait = min(WAIT_SECONDS, state.spec.poll_seconds)
                await asyncio.wait(self._copies.values(), timeout=wait)
                is_ready = await self._gather(launch)
        except (BadArgument, NewerFormat) as error:
            if isinstance(error, BadArgument) and error.may_pass and self._may_retry():
                self._notices.trouble("read the job's secrets", error)
            else:
                state.conclude(Result.FAILED, str(error))
        except JournalUnreachable:
            raise
        except Exception as error:
            await self._handle_transfer_error(launch, error)
        else:
            if is_ready:
                journal, resumable = state.journal, state.journal.resumable
                launch.restore = resumable[0].checkpoint if resumable else None
                launch.is_fallback = resumable[:1] != journal.saved[:1]
                launch.phase, journal.publisher = Phase.RUNNING, launch.number

    def abandon(self) -> None:
        """Cancel the copies that are under way."""
        for task in self._copies.values():
            discard(task)
        self._copies, self._failing_since = {}, None

    def _may_retry(self) -> bool:
        state = self._state
        self._failing_since = self._failing_since or state.now()
        return state.now() - self._failing_since < state.timing.boot_seconds / 2

    async def _handle_transfer_error(self, launch: Launch, error: Exception) -> None:
        """Log a failed transfer, and give up the machine if transfers have failed for too long."""
        state = self._state
        self._notices.trouble(f"bring the job's data to {launch.region.name}", error)
        if self._may_retry():
            return
        assert self._failing_since is not None
        launch.trouble = f"its data could not be brought: {error}"
        task_log.lost(launch, launch.trouble)
        regions = [launch.region, *(saved.region for saved in state.journal.resumable[:1])]
        self._buckets.unreachable |= dict.fromkeys(regions, self._failing_since)
        # An outage of a bucket is not the machine's fault. Any other error counts as one.
        is_outage = not all([await self._buckets.can_reach(region) for region in regions])
        state.stop(launch, Ending.LEFT if is_outage else Ending.LOST)

    async def _gather(self, launch: Launch) -> bool:
        """Start or collect the copies that a launch needs, and return whether all are done."""
        if not launch.is_equipped and self._has_code(launch):
            await self._give_secrets(launch)
            launch.is_equipped = True
        has_inputs, has_checkpoint = self._has_inputs(launch), self._has_checkpoint(launch)
        # The checkpoint says which of a shard's files are left.
        has_the_rest = has_checkpoint and self._has_files(launch) and self._has_seed(launch)
        return has_the_rest and has_inputs and launch.is_equipped

    def _has_seed(self, launch: Launch) -> bool:
        """Copy the `resume_from` data to a launch. Return True once that is done or not needed."""
        journal = self._state.journal
        if journal.resumable or not (seed := journal.seed):
            return True
        if not (saved := seed.saved):
            return seed.files is None or self._has_input(seed.files, launch)
        try:
            if not self._has_snapshot(saved, "the checkpoint of resume_from", launch):
                return False
        except Corrupt as error:
            raise BadArgument(
                f"The copy of resume_from is damaged ({error}), and a retry copies it again."
            ) from None
        seed.saved = Saved(saved.checkpoint, launch.region)
        return True

    def _has_snapshot(self, saved: Saved, what: str, launch: Launch) -> bool:
        if saved.region == launch.region:
            return True
        manifests, mailbox = saved.checkpoint.manifests, self._state.journal.mailbox(launch.number)
        copy = partial(self._channel.transfer, saved.region, launch.region, manifests, mailbox)
        return self._arrived(saved, what, saved.region, launch, copy)

    def _has_code(self, launch: Launch) -> bool:
        state, code = self._state, self._state.spec.program.workdir
        if code is None or launch.region == self._fleet.home:
            return True
        mailbox = state.journal.mailbox(launch.number)
        copy = partial(self._channel.transfer, self._fleet.home, launch.region, [code], mailbox)
        try:
            return self._arrived(code, "", self._fleet.home, launch, copy)
        except Corrupt as error:
            raise BadArgument(
                f"The shipped workdir is damaged ({error}), and a retry ships it again."
            ) from None

    async def _give_secrets(self, launch: Launch) -> None:
        state = self._state
        if state.spec.secrets:
            await state.save()
            mailbox = state.journal.mailbox(launch.number)
            await self._world.supplies.give_secrets(launch.region, mailbox, state.spec.secrets)

    def _has_inputs(self, launch: Launch) -> bool:
        journal = self._state.journal
        inputs = [each for each in journal.inputs if each is not _shard_files(journal)]
        arrived = [self._has_input(each, launch) for each in inputs]
        return all(arrived)

    def _has_files(self, launch: Launch) -> bool:
        """Bring a shard's unfinished files to a launch. Return whether none is left to bring."""
        journal, shard = self._state.journal, self._state.spec.shard
        if not (shard and (data := _shard_files(journal))) or data.prefix in launch.inputs_read:
            return True
        done, mailbox = (
            journal.files.done if journal.files else shard.done,
            journal.mailbox(launch.number),
        )
        bring = partial(self._world.supplies.transfer_files, data, done, launch.region, mailbox)
        if (arrival := self._result((data.name, done), bring)) is None:
            return False
        self._note_arrival(replace(data, listing=arrival.listing), launch, arrival)
        launch.inputs_read.append(data.prefix)
        return True

    def _has_input(self, data: Input, launch: Launch) -> bool:
        state, region = self._state, launch.region
        if region in data.copied_to or data.prefix in launch.inputs_read:
            return True
        where = region, state.journal.mailbox(launch.number), state.spec.num_nodes
        arrival = self._result(
            data.name, partial(self._world.supplies.transfer_input, data, *where)
        )
        if arrival is None:
            return False
        data.listing = arrival.listing
        self._note_arrival(data, launch, arrival)
        if arrival.copied_bytes is None:
            launch.inputs_read.append(data.prefix)
        return True

    def _note_arrival(self, data: Input, launch: Launch, arrival: Arrival) -> None:
        is_copied = arrival.copied_bytes is not None
        launch.object_seconds += object_seconds(data, launch.region, is_copied=is_copied)
        if arrival.copied_bytes is None:
            return task_log.read_in_place(data, arrival.listing.objects)
        if launch.region not in data.copied_to:
            data.copied_to.append(launch.region)
        return self._count(f"the input {data.name}", data.region, launch, arrival.copied_bytes)

    def _has_checkpoint(self, launch: Launch) -> bool:
        journal = self._state.journal
        if any(
            each.number == journal.publisher and not each.is_sealed for each in journal.launches
        ):
            return False
        while journal.resumable and (saved := journal.resumable[0]).region != launch.region:
            try:
                if not self._has_snapshot(saved, "the checkpoint", launch):
                    return False
                journal.saved[journal.saved.index(saved)] = Saved(saved.checkpoint, launch.region)
            except Corrupt as error:
                drop_damaged(journal, saved.checkpoint, str(error))
        return True

    def _arrived(
        self,
        key: Hashable,
        what: str,
        source: Region,
        launch: Launch,
        copy: Callable[[], Coroutine[Any, Any, int]],
    ) -> bool:
        size_bytes = self._result(key, copy)
        if size_bytes is not None:
            self._count(what, source, launch, size_bytes)
        return size_bytes is not None

    def _result(self, key: Hashable, copy: Callable[[], Coroutine[Any, Any, T]]) -> T | None:
        """Start a copy unless it is under way. Return its result, or None until it has ended."""
        if key not in self._copies:
            self._copies[key] = asyncio.create_task(copy())
        if not self._copies[key].done():
            return None
        result: T = self._copies.pop(key).result()
        return result

    def _count(self, what: str, source: Region, launch: Launch, size_bytes: int) -> None:
        usd = self._fleet.egress_usd(source, launch.region, size_bytes)
        self._state.journal.ledger.egress_usd += usd
        clouds = {region.cloud for region in self._fleet.regions}
        is_slowest_way = source.cloud != launch.region.cloud or len(clouds) == 1
        if what and source != launch.region and is_slowest_way:
            launch.transferred_bytes += size_bytes
        if what:
            task_log.transferred(what, source, launch.region, size_bytes, usd)


def _shard_files(journal: Journal) -> Input | None:
    named = (each for each in journal.inputs if each.name == FILES_INPUT)
    return next(named, None) if journal.spec.shard else None
