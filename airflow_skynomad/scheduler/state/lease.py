"""The lease lets only one driver at a time act on a job.

Airflow may run two copies of a trigger. A driver takes the lease by writing its name and the next
epoch into the journal. Every write is conditional: it fails if anyone else has written since. A
driver writes before it acts, so one that has been replaced gets `LeaseLost` and stops.

Safety therefore depends on no clock. Time only decides when to take over: each write renews the
lease, and another driver waits until the journal has not changed for `lease_seconds`.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Protocol, Self

from airflow_skynomad.checkpoints.store import Conflict
from airflow_skynomad.scheduler.job import JobSpec
from airflow_skynomad.scheduler.state.journal import Journal, JournalDamaged, JournalUnreachable

WRITE_TRIES = 3


class Journals(Protocol):
    """This is the interface to the storage that holds journals."""

    async def load(self, job: str) -> tuple[Journal, str] | None:
        """Return a job's journal and version, or None. Raise `JournalDamaged` if beyond repair."""

    async def load_backup(self, job: str) -> Journal | None:
        """Return the backup of a job's journal, if there is one."""

    async def unused_generation(self, job: str) -> int:
        """Return a generation number under which no earlier job with this key has left data."""

    async def save(self, journal: Journal, version: str | None) -> str:
        """Write the journal and return its new version. Raise `Conflict` if `version` is old."""


class LeaseLost(BaseException):
    """Another driver has taken the job. This is no `Exception`, so that no retry swallows it."""


def lease_seconds(spec: JobSpec) -> float:
    """Return how long a journal must stay unchanged before another driver may take the job."""
    return max(10.0, 3 * spec.poll_seconds)


class Lease:
    """A lease is one driver's right to change a journal. It lasts until another driver writes."""

    def __init__(
        self, journals: Journals, now: Callable[[], float], journal: Journal, version: str | None
    ) -> None:
        self.journal, self.now = journal, now
        self._journals = journals
        self._version = version
        self._lock = asyncio.Lock()
        self._saved_at = 0.0

    async def seize(self, holder: str) -> Self:
        """Take the lease, or raise `LeaseLost` if the journal has changed since it was read."""
        self.journal.holder, self.journal.epoch = holder, self.journal.epoch + 1
        await self.save()
        return self

    async def save(self) -> None:
        """Write the journal, which renews the lease and proves that it is still ours."""
        async with self._lock:
            try:
                await self._write()
            except Exception as error:
                raise JournalUnreachable(f"{type(error).__name__}: {error}") from error
            self._saved_at = self.now()

    async def _write(self) -> None:
        for _ in range(WRITE_TRIES):
            self.journal.revision += 1
            self.journal.written_at = self.now()
            try:
                self._version = await self._journals.save(self.journal, self._version)
                return
            except Conflict:
                await self._resume()
        raise Conflict(self.journal.key)

    async def _resume(self) -> None:
        """Accept the stored version after a conflict, or raise `LeaseLost` if it is not ours.

        The conflict may come from a write of our own whose answer was lost, or from damage.
        """
        try:
            stored, version = await self._journals.load(self.journal.key) or (None, None)
        except JournalDamaged:
            raise LeaseLost from None
        if not stored or (stored.holder, stored.epoch) != (self.journal.holder, self.journal.epoch):
            raise LeaseLost
        self._version = version
        self.journal.is_from_backup |= stored.is_from_backup

    async def release(self) -> None:
        """Give the lease up, so that the next driver need not wait. Errors are ignored."""
        with contextlib.suppress(Exception):
            async with self._lock:
                self.journal.holder = None
                await self._journals.save(self.journal, self._version)

    @contextlib.asynccontextmanager
    async def kept(self) -> AsyncIterator[None]:
        """Renew the lease in the background, so that a slow call does not lose it."""
        renewal = asyncio.create_task(self._renew())
        try:
            yield
        finally:
            renewal.cancel()

    async def _renew(self) -> None:
        period = lease_seconds(self.journal.spec) / 3
        with contextlib.suppress(LeaseLost):  # The loop finds out at its own next write.
            while True:
                await asyncio.sleep(period)
                if self.now() - self._saved_at > period:
                    with contextlib.suppress(Exception):
                        await self.save()
