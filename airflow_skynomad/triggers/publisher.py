"""This module keeps a task's page and links current in XComs. Its failures never fail the job."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

from airflow_skynomad.lanes import ENDS, NEWS, ROUTINE, Lane, ask
from airflow_skynomad.links import LogLink, MachineLink, OutputLink, consoles
from airflow_skynomad.page.from_journal import view_of
from airflow_skynomad.page.view import TOTALS_XCOM, VIEW_XCOM
from airflow_skynomad.scheduler.job import JobId, Ticket
from airflow_skynomad.scheduler.report.summary import job_state
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.scheduler.state.progress import progress
from airflow_skynomad.scheduler.world import World
from airflow_skynomad.version_compat import push_xcom

_PAGE = {TOTALS_XCOM, VIEW_XCOM}
_LEAST_SECONDS = 5.0
_LAST_PUSH_SECONDS = 45.0
"""The final page is given up after this long, or it could overwrite the next try's page."""
_WORKER_SECONDS = 60.0
"""For this long, the worker that deferred the task may still overwrite the links with old ones."""

log = logging.getLogger("airflow_skynomad")


class Publisher:
    """A publisher writes one job's page and links to XComs in the background, as they change."""

    def __init__(self, world: World, push: Callable[[JobId, str, Any], None] = push_xcom) -> None:
        self._world, self._push = world, push
        self._began_at = world.now()
        self._waiting: dict[Lane, asyncio.Task[None]] = {}
        self._due_at = 0.0
        self._news: object = None
        self._figures: object = None
        self._latest: dict[str, Any] = {}
        self._written: dict[str, Any] = {}
        self._writing = threading.Lock()
        self._has_warned = False

    async def on_step(self, journal: Journal) -> None:
        """Queue an update of the page, without waiting for it.

        An event such as a launch is queued at once, and new figures at most every other poll.
        """
        now = self._world.now()
        with self._harmless():
            news, figures = _news(journal), _figures(journal, now)
            lane = NEWS if news != self._news else ROUTINE
            has_moved = figures != self._figures and now >= self._due_at
            if journal.is_done or not (lane is NEWS or has_moved):
                return
            self._news, self._figures, self._latest = news, figures, _xcoms(journal)
            self._due_at = now + max(_LEAST_SECONDS, 2 * journal.spec.poll_seconds)
            self._queue(lane, journal.job)

    def stop(self) -> None:
        """Drop the queued updates, which could overwrite newer ones from another trigger."""
        while self._waiting:
            self._waiting.popitem()[1].cancel()

    async def finish(self, ticket: Ticket) -> None:
        """Publish how the job ended, whoever ended it, unless a later try has taken it over."""
        self.stop()
        with self._harmless(), contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LAST_PUSH_SECONDS):
                found = await self._world.journals.load(ticket.job)
                if found and found[0].claim == ticket.claim:
                    self._latest = _xcoms(found[0])
                    await self._queue(ENDS, found[0].job)

    def _queue(self, lane: Lane, job: JobId) -> asyncio.Task[None]:
        """Queue an update unless one of its kind is waiting. It sends the newest data."""
        if lane not in self._waiting or self._waiting[lane].done():
            self._waiting[lane] = asyncio.create_task(self._send(lane, job))
        return self._waiting[lane]

    async def _send(self, lane: Lane, job: JobId) -> None:
        sent = None
        with self._harmless():
            while sent is not self._latest:
                sent = await ask(lane, lambda: self._write(job, with_links=lane is not NEWS))
            if lane is NEWS and self._latest.keys() - _PAGE:
                self._queue(ROUTINE, job)
        if sent is None:
            self._figures = None  # The next step then tries again.

    def _write(self, job: JobId, with_links: bool) -> dict[str, Any]:
        with self._writing:
            latest, is_settled = self._latest, self._world.now() > self._began_at + _WORKER_SECONDS
            for key, value in latest.items():
                if self._written.get(key) != value and (with_links or key in _PAGE):
                    self._push(job, key, value)
                    if is_settled or key in _PAGE:
                        self._written[key] = value
            return latest

    @contextlib.contextmanager
    def _harmless(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._has_warned:
                log.warning("Could not update the task's page. The job is unaffected: %r", error)
            self._has_warned = True


def _news(journal: Journal) -> object:
    """Return the facts about a job whose change is published at once."""
    place = journal.last_zone, len(journal.launches), journal.preemptions
    timeline, is_past_estimate = journal.timeline, progress(journal).is_past_estimate
    latest = timeline.stalls[-1:], len(timeline.waits)
    return job_state(journal), place, timeline.is_at_risk, latest, is_past_estimate


def _figures(journal: Journal, now: float) -> object:
    """Return the work, time and cost that the page shows, each rounded to about 1%."""
    work, window = progress(journal), max(1.0, journal.deadline.at - journal.started_at)
    return (
        int(100 * work.done_seconds / work.total_seconds),
        int(100 * work.saved_seconds / work.total_seconds),
        int(100 * (now - journal.started_at) / window),
        int(100 * math.log1p(journal.spent_usd)),
    )


def _xcoms(journal: Journal) -> dict[str, Any]:
    view = view_of(journal).model_dump(mode="json")
    xcoms = {TOTALS_XCOM: view["summary"], VIEW_XCOM: view}
    if output := consoles.output_url(journal.output_url):
        launch = journal.current
        machine = consoles.machine_url(launch.zone, launch.token) if launch else ""
        xcoms |= {OutputLink().xcom_key: output, MachineLink().xcom_key: machine}
    if whole_log := consoles.log_url(journal):
        xcoms[LogLink().xcom_key] = whole_log
    return xcoms
