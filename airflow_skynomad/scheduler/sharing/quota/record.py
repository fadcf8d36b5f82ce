"""These types record who waits for a quota and who holds it, and who should give way.

This is a stored format: add fields with defaults, and rename none. Times are Unix time.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

from pydantic import FiniteFloat, TypeAdapter

from airflow_skynomad.scheduler.sharing.notes import Note

MAX_LISTED = 32
"""A queue lists at most this many waiters and as many holders. Others wait behind them."""
LONGEST_SECONDS = 3600.0
"""No entry lasts longer than this. One that claims twice as long comes from a wrong clock."""


@dataclass(frozen=True, slots=True)
class Waiter:
    """A waiter is a job's entry in the queue for a quota that it needs."""

    job: str
    name: str
    until: FiniteFloat
    """The entry expires at this time, unless it is renewed."""
    size: int
    latest_start: FiniteFloat
    """This is the last moment at which a launch could still meet the job's deadline."""
    needs_seconds: FiniteFloat
    """The job expects to hold the quota for this long once it has it."""
    asks: tuple[str, ...] = ()
    """The waiter asks these jobs to give up their machines."""

    @property
    def rank(self) -> tuple[float, str]:
        return self.latest_start, self.job


@dataclass(frozen=True, slots=True)
class Holder:
    """A holder is the entry of a job whose machines use a quota that others wait for."""

    job: str
    name: str
    until: FiniteFloat
    size: int
    """This is how much of the quota the job uses. It is zero once its machines have ended."""
    launched_at: FiniteFloat
    alive_at: FiniteFloat
    """The job's machines are known to have run at least until this time."""
    latest_start: FiniteFloat
    """If the job saved and stopped now, it would have to start again by this time."""
    spare_until: FiniteFloat | None = None
    """The job could do without a machine until this time. None means that it will not pause."""


@dataclass(frozen=True, slots=True)
class QueueRecord:
    """This is the stored queue for one quota."""

    waiting: tuple[Waiter, ...] = ()
    """These are the waiting jobs, with the least slack first."""
    holding: tuple[Holder, ...] = ()
    """These are the jobs that hold the quota, with the most time to spare first."""
    room: int = 0
    """This estimates the quota's size, as the most that the holders have used at once."""

    def waiter(self, job: str) -> Waiter | None:
        return next((each for each in self.waiting if each.job == job), None)

    def holder(self, job: str) -> Holder | None:
        return next((each for each in self.holding if each.job == job), None)

    def entered(self, job: str, waiter: Waiter | None, holder: Holder | None) -> QueueRecord:
        """Return a copy of the record with a job's entries replaced by the given ones."""
        waiting = [each for each in self.waiting if each.job != job] + ([waiter] if waiter else [])
        holding = [each for each in self.holding if each.job != job] + ([holder] if holder else [])
        waiting.sort(key=lambda each: each.rank)
        holding.sort(key=lambda each: (-(each.spare_until or 0.0), -each.size, each.job))
        del waiting[MAX_LISTED:], holding[MAX_LISTED:]
        # Entries lag, so two that are listed together may have held the same place in turn.
        at_once = (
            sum(h.size for h in holding if h is last or h.launched_at <= at <= h.alive_at)
            for last in holding
            for at in [last.launched_at]
        )
        return QueueRecord(
            tuple(waiting), tuple(holding), max(self.room, *at_once) if holding else 0
        )

    def ahead_of(self, task: Waiter) -> list[Waiter]:
        """Return the waiters with less slack than `task`, except any too large ever to fit."""
        fits = max(task.size, self.room)
        return [
            w for w in self.waiting if w.job != task.job and w.rank < task.rank and w.size <= fits
        ]

    def can_spare(self, holder: Holder, freed_at: float) -> bool:
        """Return whether a holder could pause, wait for all more urgent jobs, and be on time."""
        if holder.spare_until is None or not holder.size:
            return False
        first = (w for w in self.waiting if w.latest_start <= holder.latest_start)
        backlog_seconds = sum(each.needs_seconds for each in first if each.size <= self.room)
        return freed_at + backlog_seconds <= holder.spare_until

    def lenders(self, task: Waiter, freed_at: float, skip: Collection[str]) -> tuple[str, ...]:
        """Return the jobs that could pause to free quota for a task, or () if too few can."""
        others = [each for each in self.waiting if each.job != task.job]
        taken = {task.job, *skip, *(job for each in others for job in each.asks)}
        # The task has just been refused, so at least one unit is missing.
        missing = max(1, task.size - self.room + sum(each.size for each in self.holding))
        chosen = []
        for each in self.holding if task.size <= self.room else ():
            has_more_slack = each.latest_start > task.latest_start
            if each.job not in taken and has_more_slack and self.can_spare(each, freed_at):
                chosen.append(each.job)
                if (missing := missing - each.size) <= 0:
                    return tuple(chosen)
        return ()


_CODEC = TypeAdapter(QueueRecord)


def parse(note: Note, now: float) -> QueueRecord:
    """Return a stored queue without its expired entries. Raise `ValueError` if it is damaged."""
    stored, never = _CODEC.validate_python(note), now + 2 * LONGEST_SECONDS
    waiting = tuple(each for each in stored.waiting if now < each.until < never)
    holding = tuple(each for each in stored.holding if now < each.until < never)
    # With no task of ours in it, a quota that still refuses is smaller than it was.
    return replace(stored, waiting=waiting, holding=holding, room=stored.room if holding else 0)


def dump(record: QueueRecord) -> Note:
    note: Note = _CODEC.dump_python(record, mode="json")
    return note
