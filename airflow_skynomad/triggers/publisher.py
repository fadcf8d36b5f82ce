"""Keeps a task's page and links up to date, as XComs. No trouble here reaches the job."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

from airflow_skynomad.clouds.calls import in_thread
from airflow_skynomad.links import MachineLink, OutputLink, consoles
from airflow_skynomad.page.from_journal import view_of
from airflow_skynomad.page.view import TOTALS_XCOM, VIEW_XCOM
from airflow_skynomad.scheduler.job import JobId, Ticket
from airflow_skynomad.scheduler.journal import Journal
from airflow_skynomad.scheduler.overview import job_state
from airflow_skynomad.scheduler.world import World
from airflow_skynomad.version_compat import push_xcom

_LEAST_SECONDS = 5.0
_LAST_PUSH_SECONDS = 20.0

log = logging.getLogger("airflow_skynomad")


class Publisher:
    def __init__(self, world: World, push: Callable[[JobId, str, Any], None] = push_xcom) -> None:
        self._world, self._push = world, push
        self._pushing: asyncio.Task[None] | None = None
        self._due_at = 0.0
        self._news: object = None
        self._has_warned = False

    async def on_step(self, journal: Journal) -> None:
        """Publish news at once, and mere progress every other poll. Never waits for Airflow."""
        news = (job_state(journal), journal.last_zone, len(journal.launches), journal.preemptions)
        now, is_busy = self._world.now(), self._pushing and not self._pushing.done()
        if journal.is_done or is_busy or (news == self._news and now < self._due_at):
            return
        self._news, self._due_at = news, now + max(_LEAST_SECONDS, 2 * journal.spec.poll_seconds)
        with self._harmless():
            self._pushing = asyncio.create_task(self._send(journal.job, self._xcoms(journal)))

    async def finish(self, ticket: Ticket) -> None:
        """Publish how the job ended, whoever ended it, unless a later try has it now."""
        with self._harmless():
            async with asyncio.timeout(_LAST_PUSH_SECONDS):
                if self._pushing:
                    await self._pushing
                found = await self._world.journals.load(ticket.job)
                if found and found[0].claim == ticket.claim:
                    await self._send(found[0].job, self._xcoms(found[0]))

    def _xcoms(self, journal: Journal) -> dict[str, Any]:
        view = view_of(journal).model_dump(mode="json")
        xcoms = {TOTALS_XCOM: view["summary"], VIEW_XCOM: view}
        # Each time, since the worker overwrites the links as it defers.
        if output := consoles.output_url(journal.output_url):
            launch = journal.current
            machine = consoles.machine_url(launch.zone, launch.token) if launch else ""
            xcoms |= {OutputLink().xcom_key: output, MachineLink().xcom_key: machine}
        return xcoms

    async def _send(self, job: JobId, xcoms: dict[str, Any]) -> None:
        def push_all() -> None:
            for key, value in xcoms.items():
                self._push(job, key, value)

        with self._harmless():
            await in_thread(push_all)

    @contextlib.contextmanager
    def _harmless(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._has_warned:
                log.warning("Could not update the task's page. The job is unaffected: %r", error)
            self._has_warned = True
