"""Carrying out `states`, in a task of its own that outlives the trigger's."""

from __future__ import annotations

import asyncio
import contextlib
import time
from functools import partial
from typing import Any, Protocol

from airflow_skynomad import lanes
from airflow_skynomad.triggers.risk import WITH_A_WORKER, is_abandoned
from airflow_skynomad.triggers.states import TRANSITIONS, Event, State

STATE_RETRY_SECONDS = (1, 2, 4, 8, 15)
CLEANUP_SECONDS = 120.0
SHUTDOWN_SECONDS = 5.0
"""Half of what Airflow allows before it signals its triggers' process again."""
_CLEARED = "the task was cleared or removed"
_REASONS = {
    Event.TIMED_OUT: "the task timed out",
    Event.HANDED_BACK: "the task was ended or cleared while it waited for its callbacks",
}

_tasks: set[asyncio.Task[None]] = set()
"""The event loop holds a task only weakly."""


class DrivenJob(Protocol):
    reports_risk: bool

    @property
    def log(self) -> Any: ...

    async def task_state(self, lane: lanes.Lane) -> str | None: ...

    async def cancel(self, reason: str, *, is_patient: bool = False) -> None: ...

    async def publish_the_end(self) -> None: ...

    def report_uncancelled(self, why: object) -> None: ...


class Ender:
    def __init__(self, job: DrivenJob) -> None:
        self._job = job
        self.task: asyncio.Task[None] | None = None

    def start(self, event: Event) -> asyncio.Task[None]:
        """One that is under way stands. Following a worker can take hours, so none waits for it."""
        if self.task and not self.task.done():
            return self.task
        task = asyncio.create_task(self._run(event))
        _tasks.add(task)
        task.add_done_callback(_tasks.discard)
        if event is not Event.HANDED_BACK:
            self.task = task
        return task

    async def wait(self) -> None:
        give_up_at = time.monotonic() + CLEANUP_SECONDS
        while self.task and not self.task.done() and not lanes.is_shutting_down():
            if (left := give_up_at - time.monotonic()) <= 0:
                self._job.log.warning(
                    "Still ending the job. The rest is in the triggerer's own log."
                )
                return
            with contextlib.suppress(asyncio.CancelledError):  # Repeated every second.
                await asyncio.wait([self.task], timeout=left)

    async def _run(self, event: Event) -> None:
        state, reason = TRANSITIONS[State.DRIVING, event], _REASONS.get(event, _CLEARED)
        if state is State.ASKING:
            event, reason = await self._ask()
            state = TRANSITIONS[state, event]
        if state is State.FOLLOWING:
            is_lost = await is_abandoned(partial(self._job.task_state, lanes.NEWS))
            state = TRANSITIONS[state, Event.TASK_ENDED if is_lost else Event.TASK_DEFERRED]
        if state is State.CANCELLING:
            await self._cancel(reason)

    async def _ask(self) -> tuple[Event, str]:
        job = self._job
        for pause in STATE_RETRY_SECONDS:
            try:
                state = await job.task_state(lanes.KILLS)
            except Exception as error:
                job.log.warning("Could not read the task's state: %s", error)
                await asyncio.sleep(pause)
                continue
            if state == "deferred":
                job.log.info("Another triggerer has the job now. Leaving its machines running.")
                return Event.TASK_DEFERRED, ""
            if job.reports_risk and state in WITH_A_WORKER:
                return Event.TASK_WITH_A_WORKER, _CLEARED
            is_marked = state in ("failed", "success", "skipped")
            return Event.TASK_ENDED, f"the task was marked {state}" if is_marked else _CLEARED
        job.report_uncancelled("another triggerer may have it")
        return Event.NO_ANSWER, ""

    async def _cancel(self, reason: str) -> None:
        job = self._job
        try:
            await job.cancel(reason, is_patient=True)
        except asyncio.CancelledError:
            # The triggerer is shutting down, and no other will be given this trigger.
            try:
                await asyncio.wait_for(job.cancel(reason), SHUTDOWN_SECONDS)
            except TimeoutError:
                job.report_uncancelled("the triggerer is shutting down")
            raise
        # An XCom for a task that is gone is an error that Airflow's own process may not survive.
        with contextlib.suppress(Exception):
            if await job.task_state(lanes.KILLS) != "removed":
                await job.publish_the_end()
