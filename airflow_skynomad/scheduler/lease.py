"""One driver at a time. Safety comes from conditional writes; time only decides who goes next."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncIterator

from airflow_skynomad.checkpoints.store import Conflict
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.scheduler import story
from airflow_skynomad.scheduler.job import JobSpec, Ticket
from airflow_skynomad.scheduler.journal import Journal, JournalUnreachable
from airflow_skynomad.scheduler.world import World

WRITE_TRIES = 3


class LeaseLost(BaseException):
    """Another driver has the job. Not an `Exception`, so that no retry swallows it."""


def lease_seconds(spec: JobSpec) -> float:
    return max(10.0, 3 * spec.poll_seconds)


class Lease:
    """A journal that only we may change, for as long as our writes succeed."""

    def __init__(self, world: World, journal: Journal, version: str | None) -> None:
        self.journal = journal
        self._world = world
        self._version = version
        self._lock = asyncio.Lock()
        self._saved_at = 0.0

    @classmethod
    async def seize(cls, world: World, journal: Journal, version: str | None) -> Lease:
        """Take the journal as it was read, or raise `LeaseLost` if it has changed since."""
        journal.holder, journal.epoch = world.new_id(), journal.epoch + 1
        lease = cls(world, journal, version)
        await lease.save()
        return lease

    async def save(self) -> None:
        """Write the journal, which renews the lease and proves that it is still ours."""
        async with self._lock:
            try:
                await self._write()
            except Exception as error:
                raise JournalUnreachable(f"{type(error).__name__}: {error}") from error
            self._saved_at = self._world.now()

    async def _write(self) -> None:
        for _ in range(WRITE_TRIES):
            self.journal.revision += 1
            self.journal.written_at = self._world.now()
            try:
                self._version = await self._world.journals.save(self.journal, self._version)
                return
            except Conflict:
                await self._resume()
        raise Conflict(self.journal.key)

    async def _resume(self) -> None:
        """A conflict may be with a write of our own whose answer was lost."""
        stored, version = await self._world.journals.load(self.journal.key) or (None, None)
        if not stored or (stored.holder, stored.epoch) != (self.journal.holder, self.journal.epoch):
            raise LeaseLost
        self._version = version

    async def release(self) -> None:
        """Spare the next driver its wait. If this fails, the lease lapses instead."""
        with contextlib.suppress(Exception):
            async with self._lock:
                self.journal.holder = None
                await self._world.journals.save(self.journal, self._version)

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
                if self._world.now() - self._saved_at > period:
                    with contextlib.suppress(Exception):
                        await self.save()


async def acquire(world: World, ticket: Ticket) -> Lease | Journal | None:
    """Wait for the lease. The journal alone if the job is done; None if the ticket has lapsed.

    A holder is taken for dead when the journal has not changed for the length of a lease, by our
    own clock, so skew between drivers cannot make them take turns.
    """
    seen, seen_at, pause = None, 0.0, 1.0
    voice = story.Voice()
    while True:
        try:
            found = await world.journals.load(ticket.job)
            if not found or found[0].claim != ticket.claim:
                return None
            journal, version = found
            if journal.is_done:
                return journal
            if version != seen:
                seen, seen_at = version, world.now()
            if not journal.holder or world.now() - seen_at >= lease_seconds(journal.spec):
                return await Lease.seize(world, journal, version)
            voice.once("lease", "Another triggerer holds this job. Standing by until it lets go.")
            pause = lease_seconds(journal.spec) / 10
        except LeaseLost:
            pass
        except SkyNomadError:
            raise
        except Exception as error:
            voice.trouble("read the journal", error)
            pause = min(30.0, 2 * pause)
        await asyncio.sleep(pause)
