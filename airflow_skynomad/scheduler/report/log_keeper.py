"""This module stores the job's log in the background. An error here never stops a job."""

from __future__ import annotations

import asyncio
import contextlib
import copy
from collections.abc import Iterator

from airflow_skynomad.scheduler.background import discard
from airflow_skynomad.scheduler.report import task_log
from airflow_skynomad.scheduler.state.journal import Journal, JournalUnreachable
from airflow_skynomad.scheduler.state.kept_log import Segment, Source, log_prefix, part_key
from airflow_skynomad.scheduler.state.launch import Launch
from airflow_skynomad.scheduler.state.lease import Lease
from airflow_skynomad.scheduler.world import World

APPEND_SECONDS = 300.0
APPEND_CHARACTERS = 64_000
"""Text moves from the journal to the log's file after `APPEND_SECONDS`, or at this size."""
RETRY_SECONDS = 60.0
CALL_SECONDS = 20.0
LAST_SECONDS = 120.0
"""Unread output delays the task's end by at most this long. The rest stays in its bucket."""


class LogKeeper:
    """The log keeper collects the scheduler's lines and the job's output into the stored log."""

    def __init__(self, world: World, lease: Lease, notices: task_log.Notices) -> None:
        self._world, self._save, self._notices = world, lease.save, notices
        self._journal, self._log = lease.journal, lease.journal.log
        self._task: asyncio.Task[None] | None = None
        self._append_at = self._retry_at = 0.0
        self._has_looked = False

    @contextlib.contextmanager
    def keeping(self) -> Iterator[None]:
        """Copy the scheduler's task log lines into the stored log while the block runs."""
        if self._world.logs:
            note_sources(self._journal)
        try:
            with task_log.copied_to(self.say if self._world.logs else None):
                yield
        finally:
            self._abandon()

    def say(self, text: str) -> None:
        if self._world.logs:
            self._log.say(self._world.now(), text)

    async def locate(self) -> None:
        """Record the log's URL if it is missing, as for a job that an earlier release submitted."""
        if not self._log.url:
            with self._notices.tolerating("find the log's bucket", again=False):
                await locate_log(self._world, self._journal)

    async def source(self, launch: Launch) -> Source | None:
        if not self._world.logs:
            return None
        source = source_of(self._journal, launch)
        if not source.bucket_url:
            source.bucket_url = await self._world.channel.bucket_url(launch.region)
        return source

    def offer(self, source: Source, segment: Segment) -> None:
        """Add a piece of output to the stored log. One that is out of order is read again later."""
        log = self._log
        earlier = log.sources[: log.sources.index(source)]
        if not (log.is_full or any(each.is_behind for each in earlier)):
            log.add(source, segment)
        source.seen[segment.rank] = max(source.seen.get(segment.rank, 0), segment.number + 1)

    def tend(self) -> None:
        """Start reading output and writing the log's files in the background, if either is due."""
        if not self._world.logs or (self._task and not self._task.done()):
            return
        self._abandon()
        self._review_sources()
        if self._world.now() < self._retry_at:
            return
        if self._is_append_due() or any(map(self._is_due, self._log.sources)):
            self._task = asyncio.create_task(self._work())

    async def collect(self, *, is_last_chance: bool) -> None:
        """Read all of the machines' remaining output, when the job ends.

        `is_last_chance` means that their files are about to be erased, so no machine is waited for
        any longer.
        """
        if not self._world.logs:
            return
        self._abandon()
        self._review_sources()
        with self._tolerating("keep all of the job's output", again=False):
            async with asyncio.timeout(LAST_SECONDS):
                for source in list(self._log.sources):
                    is_over = is_last_chance or self._is_over(source)
                    await self._catch_up(source, to_the_end=True, is_over=is_over)

    async def close(self) -> None:
        """Write the rest of the log to its file. The journal must have been saved first."""
        with self._tolerating("write the end of the log", again=False):
            await append_tail(self._world, self._journal, self._log.tail)

    async def _work(self) -> None:
        with self._tolerating("write the log"):
            for source in filter(self._is_due, list(self._log.sources)):
                is_closed = source.closed_at is not None
                await self._catch_up(source, to_the_end=is_closed, is_over=self._is_over(source))
            self._has_looked = True
            if self._is_append_due():
                await self._append()

    async def _catch_up(self, source: Source, *, to_the_end: bool, is_over: bool) -> None:
        """Read a launch's unread output into the log. An unreachable region is skipped."""
        log, logs = self._log, self._world.logs
        assert logs
        while True:
            while log.is_full:
                await self._append()
            segments = None
            with self._tolerating(f"read the job's output in {source.region.name}"):
                async with asyncio.timeout(CALL_SECONDS):
                    # Pass a copy, since the loop changes the source while a thread reads it.
                    segments = await logs.segments(copy.deepcopy(source), to_the_end=to_the_end)
            if not segments:
                break
            if source.closed_at is not None:
                log.add_late(self._world.now(), source, segments)
            else:
                for segment in segments:
                    log.add(source, segment)
        if segments is not None and (is_over or self._is_spent(source)):
            log.sources.remove(source)

    async def _append(self) -> None:
        text = self._log.tail
        await self._save()
        await append_tail(self._world, self._journal, text)
        self._append_at = self._world.now() + APPEND_SECONDS

    def _review_sources(self) -> None:
        journal = self._journal
        mailboxes = [journal.mailbox(launch.number) for launch in journal.launches]
        for source in list(self._log.sources):
            if source.mailbox in mailboxes:
                continue
            if source.closed_at is None:
                source.closed_at = self._world.now()
            if self._is_spent(source):
                self._log.sources.remove(source)

    def _is_spent(self, source: Source) -> bool:
        return source.closed_at is not None and source.is_whole and not source.is_behind

    def _is_over(self, source: Source) -> bool:
        """Return whether a launch ended long enough ago that it can send no more output."""
        patience = self._world.fleet.timing.patience_seconds
        return source.closed_at is not None and self._world.now() >= source.closed_at + patience

    def _is_due(self, source: Source) -> bool:
        # An earlier try's last lines should come before this try's first.
        is_inherited = source.closed_at is not None and not self._has_looked
        return source.is_behind or is_inherited or self._is_over(source)

    def _is_append_due(self) -> bool:
        size = len(self._log.tail)
        return size >= APPEND_CHARACTERS or (size > 0 and self._world.now() >= self._append_at)

    @contextlib.contextmanager
    def _tolerating(self, doing: str, *, again: bool = True) -> Iterator[None]:
        # The loop reports a journal that cannot be written.
        with contextlib.suppress(JournalUnreachable), self._notices.tolerating(doing, again=again):
            try:
                yield
            except Exception:
                self._retry_at = self._world.now() + RETRY_SECONDS
                raise

    def _abandon(self) -> None:
        discard(self._task)  # If it lost the lease, the loop finds out at its own next write.
        self._task = None


def source_of(journal: Journal, launch: Launch) -> Source:
    """Return the log's record of an open launch, creating it if there is none."""
    mailbox, sources = journal.mailbox(launch.number), journal.log.sources
    source = next((each for each in sources if each.mailbox == mailbox), None)
    if source is None:
        source = Source(launch.region, launch.zone.name, mailbox, journal.spec.num_nodes)
        # An earlier release may have read these for the task log alone.
        source.seen = dict(launch.log_segments)
        sources.append(source)
    return source


def note_sources(journal: Journal) -> None:
    """Make sure that the log knows of every open launch, even one that no driver has looked at."""
    for launch in journal.launches:
        source_of(journal, launch)


async def locate_log(world: World, journal: Journal) -> None:
    if world.logs:
        bucket = await world.channel.bucket_url(world.fleet.home)
        journal.log.url = f"{bucket}/{log_prefix(journal.key)}"


async def complete_files(world: World, journal: Journal) -> None:
    """Write the rest of an ended job's log, in case its last driver died before doing so."""
    with contextlib.suppress(Exception):
        await append_tail(world, journal, journal.log.tail)


async def append_tail(world: World, journal: Journal, text: str) -> None:
    """Append `text` to the log's file. This needs no lease.

    `text` must be the start of the log's tail, and must already have been saved in the journal.
    """
    log = journal.log
    if world.logs and text:
        async with asyncio.timeout(CALL_SECONDS):
            fits = await world.logs.append(part_key(journal.key, log.part), log.part_bytes, text)
        if fits:
            log.appended(text)
        else:
            log.next_part()
