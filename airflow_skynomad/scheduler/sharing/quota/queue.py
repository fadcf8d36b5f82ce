"""This module keeps a job's place in the queue for each quota that has run short.

A queue only ever makes a job wait or pause while its own safety net allows that. If its note is
out of reach, the job acts as though it were alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from airflow_skynomad.checkpoints.store import Conflict
from airflow_skynomad.policy.model import Mode, Situation, Zone
from airflow_skynomad.scheduler.sharing.notes import Note, amend
from airflow_skynomad.scheduler.sharing.quota import messages
from airflow_skynomad.scheduler.sharing.quota.entries import (
    as_holder,
    as_waiter,
    entry_seconds,
    release_seconds,
)
from airflow_skynomad.scheduler.sharing.quota.families import Quota, quota_of, size_of
from airflow_skynomad.scheduler.sharing.quota.record import Holder, QueueRecord, Waiter, dump, parse
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.launch import Launch
from airflow_skynomad.scheduler.world import Notes

LOOK_POLLS = 10
LOOK_SECONDS = 300.0
"""A running job checks for waiters after `LOOK_POLLS` polls or this long, whichever is less."""
FRONT = 8
"""This many waiters at the front poll faster while the queue is moving."""
MAX_PAUSE_REQUESTS = 3
"""A job asks others to pause at most this many times in one wait, since pauses cost money."""


@dataclass(frozen=True, slots=True)
class _PauseRequest:
    quota: Quota
    jobs: tuple[str, ...]
    until: float


class QuotaQueue:
    """This keeps one job's place in the queues. A step calls `begin_step` first and `keep` last."""

    def __init__(self, state: JobState, notes: Notes | None) -> None:
        self._state, self._notes, self._job = state, notes, state.journal.key
        self._look_seconds = min(LOOK_SECONDS, LOOK_POLLS * state.spec.poll_seconds)
        self._seen: Situation | None = None
        self._is_pressed = False
        self._wanted: dict[Quota, int] = {}
        """This maps each quota that the job waits for in this step to the size that it needs."""
        self._holder_expected_since: dict[Quota, float] = {}
        """For each quota, this is when the wait began or one of our tasks last held the quota."""
        self._records: dict[Quota, QueueRecord] = {}
        self._read_at: dict[Quota, float] = {}
        self._fresh: set[Quota] = set()
        """These quotas' queues have been read in this step."""
        self._missed: set[Quota] = set()
        """These quotas' queues were unreachable when last read."""
        self._listed: set[Quota] = set()
        """The job has an entry to renew in each of these quotas' queues."""
        self._skip_reads_until = self._poll_faster_until = -math.inf
        self._ahead: dict[Quota, int] = {}
        self._pause_requests: list[_PauseRequest] = []
        self._said: set[tuple[Quota, str]] = set()

    @property
    def is_waiting(self) -> bool:
        return bool(self._wanted)

    @property
    def is_moving(self) -> bool:
        return self._state.now() < self._poll_faster_until

    def begin_step(self, seen: Situation, *, is_pressed: bool) -> None:
        if self._notes:
            self._seen, self._wanted, self._is_pressed = seen, {}, is_pressed

    async def give_way_reason(self) -> str | None:
        """Return why the job should pause for a task that needs its quota more, or None."""
        state, seen, launch = self._state, self._seen, self._state.journal.current
        if not (seen and launch and self._listed) or launch.capacity:
            return None
        if (quota := quota_of(launch.zone, launch.mode)) not in self._listed:
            return None
        record = await self._read(quota)
        asker = next((each for each in record.waiting if self._job in each.asks), None)
        freed_at = state.now() + release_seconds(state)
        if asker and record.can_spare(as_holder(state, seen, launch), freed_at):
            self._said.add((quota, "behind"))
            return messages.giving_way(quota.label, asker)
        return None

    async def is_contested(self, zone: Zone, mode: Mode) -> bool:
        """Return whether a task with less slack is waiting for this quota."""
        if not self._seen:
            return False
        record = await self._read(quota_of(zone, mode))
        size = size_of(zone, self._state.spec.num_nodes)
        return bool(record.waiting and record.ahead_of(self._waiter(record, size)))

    async def admits_probe(self, zone: Zone) -> bool:
        """Return whether a zone may be probed, which it may not if a task waits for its quota."""
        if not self._seen:
            return True
        quota, size = quota_of(zone, Mode.SPOT), size_of(zone, self._state.spec.num_nodes)
        record = await self._read(quota)
        last = replace(self._waiter(record, size), latest_start=math.inf)
        return quota not in self._wanted and not record.ahead_of(last)

    def join(self, zone: Zone, mode: Mode) -> None:
        """Wait for a quota. The job keeps its place only if this is called at every step."""
        if not self._seen:
            return
        quota, size = quota_of(zone, mode), size_of(zone, self._state.spec.num_nodes)
        launch = self._state.journal.current
        # A job that would only like a cheaper machine of the kind that it has is in no need.
        if not (launch and launch.mode is mode):
            self._wanted[quota] = min(size, self._wanted.get(quota, size))

    def launched(self) -> None:
        self._wanted, self._pause_requests, self._said = {}, [], set()

    def rest_seconds(self, zone: Zone, mode: Mode) -> float:
        """Return how long to wait before asking again after a refusal for lack of quota."""
        quota, retry_seconds = quota_of(zone, mode), self._state.timing.retry_seconds
        request = self._open_request()
        if self._ahead.get(quota) != 0 and not (request and request.quota == quota):
            return math.inf
        return retry_seconds / 6 if self._may_free(quota) else retry_seconds

    def expects_quota(self) -> bool:
        """Return whether the job waits for a quota that another task may give back."""
        return any(map(self._may_free, self._wanted))

    async def keep(self) -> None:
        """Update the job's entries in the queues. Nothing is written if no task is waiting."""
        if not self._seen:
            return
        now, held = self._state.now(), self._held()
        self._holder_expected_since = {
            quota: self._holder_expected_since.get(quota, now) for quota in self._wanted
        }
        due = [quota for quota in held if self._is_due(quota)]
        before, self._ahead = self._ahead, {}
        for quota in dict.fromkeys([*self._wanted, *due, *sorted(self._listed | self._fresh)]):
            record, enter = await self._read(quota), partial(self._enter, quota, held.get(quota))
            if enter(record) != record:
                record = await self._amend(quota, enter)
            if quota not in self._missed:
                self._take_in(quota, record)
        if any(ahead < min(FRONT, before.get(q, 0)) for q, ahead in self._ahead.items()):
            self._poll_faster_until = now + self._state.spec.poll_seconds
        self._wanted, self._fresh = {}, set()

    def _is_due(self, quota: Quota) -> bool:
        age_seconds = self._state.now() - self._read_at.get(quota, -math.inf)
        return quota in self._missed or age_seconds >= self._look_seconds

    def _take_in(self, quota: Quota, record: QueueRecord) -> None:
        state, waiter, holder = self._state, record.waiter(self._job), record.holder(self._job)
        self._listed.discard(quota)
        if waiter or (holder and holder.size):
            self._listed.add(quota)
        if not waiter:
            return
        if record.holding:
            self._holder_expected_since[quota] = state.now()
        self._ahead[quota] = len(record.ahead_of(waiter))
        self._explain(quota, record, waiter.size)
        if waiter.asks and not self._open_request():
            self._pause_requests.append(
                _PauseRequest(quota, waiter.asks, state.now() + release_seconds(state))
            )
            messages.asking(quota.label, [h for h in record.holding if h.job in waiter.asks])

    def _enter(self, quota: Quota, launch: Launch | None, record: QueueRecord) -> QueueRecord:
        old_waiter, old_holder = record.waiter(self._job), record.holder(self._job)
        waiter, holder = None, self._holder(record, launch)
        if quota in self._wanted:
            waiter = self._waiter(record, self._wanted[quota])
            waiter = replace(waiter, asks=self._asks(quota, record, waiter, holder))
        if (waiter, holder) == (old_waiter, old_holder):
            return record
        return record.entered(self._job, waiter, holder)

    def _waiter(self, record: QueueRecord, size: int) -> Waiter:
        """Return the job's entry as a waiter. A recent one is reused, to keep the order stable."""
        assert self._seen
        old, new = record.waiter(self._job), as_waiter(self._state, self._seen, size)
        return old if old and old.size == size and self._is_recent(old) else new

    def _holder(self, record: QueueRecord, launch: Launch | None) -> Holder | None:
        assert self._seen
        state, old = self._state, record.holder(self._job)
        if not launch:
            if old and old.size:
                return replace(
                    old, size=0, spare_until=None, until=state.now() + entry_seconds(state)
                )
            return old
        if not record.waiting:
            return old
        new = as_holder(state, self._seen, launch)
        is_same = old and (old.size, not old.spare_until) == (new.size, not new.spare_until)
        return old if old and is_same and self._is_recent(old) else new

    def _asks(
        self, quota: Quota, record: QueueRecord, waiter: Waiter, holder: Holder | None
    ) -> tuple[str, ...]:
        """Return the jobs to ask to pause. A job asks in only one quota's queue at a time."""
        if request := self._open_request():
            return request.jobs if request.quota == quota else ()
        if not self._is_pressed or len(self._pause_requests) >= MAX_PAUSE_REQUESTS:
            return ()
        if not self._pause_requests and (old := record.waiter(self._job)) and old.asks:
            return old.asks  # An earlier driver made this request.
        asked = [job for request in self._pause_requests for job in request.jobs]
        freed_at = self._state.now() + release_seconds(self._state)
        return record.entered(self._job, waiter, holder).lenders(waiter, freed_at, asked)

    def _open_request(self) -> _PauseRequest | None:
        return next(
            (request for request in self._pause_requests if self._state.now() < request.until), None
        )

    def _is_recent(self, entry: Waiter | Holder) -> bool:
        return entry.until - self._state.now() > entry_seconds(self._state) / 2

    def _held(self) -> dict[Quota, Launch]:
        launches = [each for each in self._state.journal.launches if not each.capacity]
        return {quota_of(each.zone, each.mode): each for each in launches if not each.is_terminated}

    def _may_free(self, quota: Quota) -> bool:
        """Return whether one of our tasks holds the quota, or may not have said so yet."""
        now = self._state.now()
        is_early = now - self._holder_expected_since.get(quota, now) <= 2 * LOOK_SECONDS
        return is_early or bool(self._records.get(quota, QueueRecord()).holding)

    def _explain(self, quota: Quota, record: QueueRecord, size: int) -> None:
        waiter = self._waiter(record, size)
        holders = [each for each in record.holding if each.size and each.job != self._job]
        if ahead := record.ahead_of(waiter):
            if self._is_news(quota, "behind"):
                messages.behind(quota.label, waiter, ahead)
        elif self._is_news(quota, "first"):
            messages.first_in_queue(quota.label, waiter)
        elif holders and self._is_news(quota, "holders"):
            messages.held_by(quota.label, holders)

    def _is_news(self, quota: Quota, topic: str) -> bool:
        is_news = (quota, topic) not in self._said
        self._said.add((quota, topic))
        return is_news

    async def _read(self, quota: Quota) -> QueueRecord:
        """Return a quota's queue, reusing the copy from this step if it is recent."""
        state = self._state
        if quota in self._fresh and state.now() - self._read_at[quota] < state.spec.poll_seconds:
            return self._records[quota]
        return await self._amend(quota, lambda record: record)

    async def _amend(
        self, quota: Quota, change: Callable[[QueueRecord], QueueRecord]
    ) -> QueueRecord:
        state, record = self._state, QueueRecord()
        assert self._notes

        def apply(note: Note) -> Note:
            nonlocal record
            stored = parse(note, state.now())
            record = change(stored)
            return note if record == stored else dump(record)

        self._missed.add(quota)
        try:
            if state.now() >= self._skip_reads_until:
                await amend(self._notes, quota.note_key, apply)
                self._missed.discard(quota)
        except Conflict:
            record = self._records.get(quota, QueueRecord())  # The next step writes it.
            self._missed.discard(quota)
        except Exception:
            record, self._skip_reads_until = QueueRecord(), state.now() + state.spec.poll_seconds
        self._records[quota], self._read_at[quota] = record, state.now()
        self._fresh.add(quota)
        return record
