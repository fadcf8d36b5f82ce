"""Who waits for one quota and who holds it, and the rules between them. No I/O.

This is a stored format: add fields with defaults, and rename none. Times are Unix time.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

from pydantic import FiniteFloat, TypeAdapter

from airflow_skynomad.scheduler.sharing.notes import Note

MAX_LISTED = 32
"""Of each kind. A task that is left out still waits behind those that are listed."""
LONGEST_SECONDS = 3600.0
"""No entry is written for longer. One that claims twice this comes from a wrong clock."""


@dataclass(frozen=True, slots=True)
class Waiter:
    job: str
    name: str
    until: FiniteFloat
    """When the entry lapses, unless it is renewed."""
    size: int
    latest_start: FiniteFloat
    """The last moment at which a launch could still meet the deadline."""
    needs_seconds: FiniteFloat
    """How long it will hold the quota."""
    asks: tuple[str, ...] = ()
    """The jobs that it asks to give their machines up."""

    @property
    def rank(self) -> tuple[float, str]:
        return self.latest_start, self.job


@dataclass(frozen=True, slots=True)
class Holder:
    job: str
    name: str
    until: FiniteFloat
    size: int
    """Zero once its machines have ended. A cloud takes a while longer to free their quota."""
    launched_at: FiniteFloat
    alive_at: FiniteFloat
    """Its machines are known to have lived at least until then."""
    latest_start: FiniteFloat
    """Were it to save and stop now."""
    spare_until: FiniteFloat | None = None
    """When its own safety net would need a machine again. None if it offers none."""


@dataclass(frozen=True, slots=True)
class QueueRecord:
    waiting: tuple[Waiter, ...] = ()
    """Least slack first."""
    holding: tuple[Holder, ...] = ()
    """Most time to spare first."""
    room: int = 0
    """The most that the holders have had at once. No cloud says more of the quota's size."""

    def waiter(self, job: str) -> Waiter | None:
        return next((each for each in self.waiting if each.job == job), None)

    def holder(self, job: str) -> Holder | None:
        return next((each for each in self.holding if each.job == job), None)

    def entered(self, job: str, waiter: Waiter | None, holder: Holder | None) -> QueueRecord:
        """With these in the place of a job's entries."""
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
        """Those with less slack, except any that is larger and may never fit."""
        fits = max(task.size, self.room)
        return [
            w for w in self.waiting if w.job != task.job and w.rank < task.rank and w.size <= fits
        ]

    def can_spare(self, holder: Holder, freed_at: float) -> bool:
        """Whether it would be in time even after all who go before it, one after another."""
        if holder.spare_until is None or not holder.size:
            return False
        first = (w for w in self.waiting if w.latest_start <= holder.latest_start)
        backlog_seconds = sum(each.needs_seconds for each in first if each.size <= self.room)
        return freed_at + backlog_seconds <= holder.spare_until

    def lenders(self, task: Waiter, freed_at: float, skip: Collection[str]) -> tuple[str, ...]:
        """The holders whose machines would make room for a task. None, unless they are enough."""
        others = [each for each in self.waiting if each.job != task.job]
        taken = {task.job, *skip, *(job for each in others for job in each.asks)}
        # It has just been refused, so something is missing whatever the sums say.
        missing = max(1, task.size - self.room + sum(each.size for each in self.holding))
        chosen = []
        for each in self.holding if task.size <= self.room else ():
            is_calmer = each.latest_start > task.latest_start
            if each.job not in taken and is_calmer and self.can_spare(each, freed_at):
                chosen.append(each.job)
                if (missing := missing - each.size) <= 0:
                    return tuple(chosen)
        return ()


_CODEC = TypeAdapter(QueueRecord)


def parse(note: Note, now: float) -> QueueRecord:
    """Without the entries that have lapsed. Raises `ValueError` for a damaged note."""
    stored, never = _CODEC.validate_python(note), now + 2 * LONGEST_SECONDS
    waiting = tuple(each for each in stored.waiting if now < each.until < never)
    holding = tuple(each for each in stored.holding if now < each.until < never)
    # With no task of ours in it, a quota that still refuses is smaller than it was.
    return replace(stored, waiting=waiting, holding=holding, room=stored.room if holding else 0)


def dump(record: QueueRecord) -> Note:
    note: Note = _CODEC.dump_python(record, mode="json")
    return note
