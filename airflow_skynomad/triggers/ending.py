"""This module decides whether a job's machines must end when its trigger is interrupted.

Airflow cancels a trigger in the same way when its task has ended and when another triggerer has
taken it over. Only the task's state tells which, and the machines must end only in the first case.
"""

from __future__ import annotations

import asyncio
import contextlib
import time
from enum import Enum, auto
from functools import partial
from typing import Any, Protocol

from airflow_skynomad import lanes
from airflow_skynomad.triggers.risk import WITH_A_WORKER, is_abandoned

STATE_RETRY_SECONDS = (1, 2, 4, 8, 15)
CLEANUP_SECONDS = 120.0
SHUTDOWN_SECONDS = 5.0
"""At shutdown a cancel gets this long, which is half of what Airflow allows the process."""
_CLEARED = "the task was cleared or removed"

_tasks: set[asyncio.Task[None]] = set()
"""This keeps the tasks alive, since the event loop holds only weak references to them."""


class Event(Enum):
    """An event is the reason why a trigger stops driving a job that has not finished."""

    INTERRUPTED = auto()
    """Airflow cancelled the trigger, either for a kill or for a failover."""
    TIMED_OUT = auto()
    HANDED_BACK = auto()
    """The task returns to a worker, which runs `on_deadline_at_risk`."""
    TASK_ENDED = auto()
    """The trigger itself has found that its task was cleared."""


class DrivenJob(Protocol):
    """This is the part of the trigger that `Ender` uses to check a task and cancel its job."""

    reports_risk: bool

    @property
    def log(self) -> Any: ...

    async def task_state(self, lane: lanes.Lane) -> str | None: ...

    async def cancel(self, reason: str, *, is_patient: bool = False) -> None: ...

    async def publish_the_end(self) -> None: ...

    def report_uncancelled(self, why: object) -> None: ...


class Ender:
    """An ender cancels a job whose task has ended, in an asyncio task that outlives the trigger."""

    def __init__(self, job: DrivenJob) -> None:
        self._job = job
        self.task: asyncio.Task[None] | None = None

    def start(self, event: Event) -> asyncio.Task[None]:
        """Handle the event in the background, and return that task, or the one already running.

        After `HANDED_BACK` the task may run for hours, so `wait` ignores it.
        """
        if self.task and not self.task.done():
            return self.task
        task = asyncio.create_task(self._run(event))
        _tasks.add(task)
        task.add_done_callback(_tasks.discard)
        if event is not Event.HANDED_BACK:
            self.task = task
        return task

    async def wait(self) -> None:
        """Wait for the background task, until `CLEANUP_SECONDS` pass or the triggerer exits."""
        give_up_at = time.monotonic() + CLEANUP_SECONDS
        while self.task and not self.task.done() and not lanes.is_shutting_down():
            if (left := give_up_at - time.monotonic()) <= 0:
                self._job.log.warning(
                    "Still ending the job. The rest is in the triggerer's own log."
                )
                return
            with contextlib.suppress(asyncio.CancelledError):  # Airflow cancels every second.
                await asyncio.wait([self.task], timeout=left)

    async def _run(self, event: Event) -> None:
        if event is Event.INTERRUPTED:
            await self._cancel_if_the_task_has_ended()
        elif event is Event.HANDED_BACK:
            await self._follow("the task was ended or cleared while it waited for its callbacks")
        else:
            await self._cancel("the task timed out" if event is Event.TIMED_OUT else _CLEARED)

    async def _cancel_if_the_task_has_ended(self) -> None:
        job = self._job
        for pause in STATE_RETRY_SECONDS:
            try:
                state = await job.task_state(lanes.KILLS)
                break
            except Exception as error:
                job.log.warning("Could not read the task's state: %s", error)
                await asyncio.sleep(pause)
        else:
            job.report_uncancelled("another triggerer may have it")
            return
        if state == "deferred":  # If it was cleared and deferred again, its new try owns the job.
            job.log.info("Another triggerer has the job now. Leaving its machines running.")
        elif job.reports_risk and state in WITH_A_WORKER:
            await self._follow(_CLEARED)  # Another copy of the trigger may have handed it back.
        elif state in ("failed", "success", "skipped"):
            await self._cancel(f"the task was marked {state}")
        else:
            await self._cancel(_CLEARED)

    async def _follow(self, reason: str) -> None:
        """Watch a task that is back with a worker, and cancel its job if the task is ended."""
        if await is_abandoned(partial(self._job.task_state, lanes.NEWS)):
            await self._cancel(reason)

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
        # Pushing an XCom for a deleted task can crash Airflow's own process.
        with contextlib.suppress(Exception):
            if await job.task_state(lanes.KILLS) != "removed":
                await job.publish_the_end()
