from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import asdict
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from airflow.triggers.base import BaseTrigger, TriggerEvent

from airflow_skynomad.clouds.calls import in_thread
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.placements import placement_from_dict
from airflow_skynomad.scheduler.job import Outcome, Result, Ticket
from airflow_skynomad.version_compat import can_ask_task_state, runs_inline, task_state

if TYPE_CHECKING:
    from airflow_skynomad.scheduler.world import World

_LAPSED = Outcome(
    Result.CANCELLED,
    "Another try has taken this job over. If a second Airflow runs the same DAG, give each its "
    "own [skynomad] deployment.",
    {},
)
_CLEARED = "the task was cleared or removed"
_STATE_RETRY_SECONDS = (1, 2, 4, 8, 15)
_CLEAR_POLL_SECONDS = 60.0
_SHUTDOWN_SECONDS = 5.0
"""Half of what Airflow allows before it signals its triggers' process again."""

_endings: set[asyncio.Task[None]] = set()
"""An ending outlives its trigger, and the event loop holds a task only weakly."""


class SkyNomadTrigger(BaseTrigger):
    """Drive a submitted job to its end.

    It remembers nothing: Airflow may rebuild it at any moment, or run two copies. The arguments
    and the event are stored in Airflow's database, so later releases must still read them.

    :param placements: Each placement's ``to_dict()``.
    :param ticket: The fields of the ticket that ``submit`` returned.
    """

    def __init__(self, placements: list[dict[str, Any]], ticket: dict[str, str]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.placements = placements
        self.ticket = ticket
        self._world: World | None = None
        self._ending: asyncio.Task[None] | None = None

    def serialize(self) -> tuple[str, dict[str, Any]]:
        return (
            "airflow_skynomad.triggers.skynomad.SkyNomadTrigger",
            {"placements": self.placements, "ticket": self.ticket},
        )

    async def run(self) -> AsyncIterator[TriggerEvent]:
        inline = runs_inline(self)
        try:
            event = await self._drive()
        except SkyNomadError as error:
            # The worker cancels the job: it may reach a cloud that this process cannot.
            event = {"error": str(error)}
        except (Exception, asyncio.CancelledError) as error:
            # In a triggerer, another copy takes over or the worker hears of the crash.
            if inline:
                await self._cancel("the test run was interrupted")
            elif self._is_kill(error):
                # Airflow repeats its cancel every second, which can cut it off before `on_kill`.
                self._start_ending()
            raise
        yield TriggerEvent(event)  # type: ignore[no-untyped-call]

    async def on_kill(self) -> None:
        # Airflow cancels this call within a second. The ending goes on without it.
        await asyncio.shield(self._start_ending())

    def cancel_job(self, reason: str) -> None:
        """End the job's machines, unless a later try owns them. Blocks, and logs any failure."""
        asyncio.run(self._cancel(reason))

    async def _drive(self) -> dict[str, Any]:
        world = await self._connected()
        from airflow_skynomad.scheduler.api import drive

        watching = asyncio.create_task(self._watch_for_a_clear())
        try:
            outcome = await drive(world, Ticket(**self.ticket)) or _LAPSED
        finally:
            watching.cancel()
        if self._ending:
            # Airflow would start a trigger that ended now again and again, until the next try.
            await asyncio.Event().wait()
        return {**asdict(outcome), "result": outcome.result.value}

    async def _connected(self) -> World:
        # Kept for the ending: a triggerer that is shutting down can look up no connection.
        self._world = self._world or await in_thread(self._connect)
        return self._world

    def _connect(self) -> World:
        """Blocks, on the first imports too. Afterwards the scheduler is free to import."""
        import airflow_skynomad.scheduler.api  # noqa: F401
        from airflow_skynomad.connections import connect

        return connect(tuple(placement_from_dict(placement) for placement in self.placements))

    async def _watch_for_a_clear(self) -> None:
        """Airflow kills a cleared task's trigger on scheduling the task: in a paused DAG, never."""
        while can_ask_task_state(self):
            await asyncio.sleep(_CLEAR_POLL_SECONDS)
            with contextlib.suppress(Exception):
                if await self._task_state() is None:
                    self._start_ending(_CLEARED)
                    return

    def _is_kill(self, error: BaseException) -> bool:
        """A shutdown cancels without a message. After a timeout, the worker ends the job."""
        timeout_at = getattr(self, "timeout_after", None)
        timed_out = timeout_at is not None and timeout_at < datetime.now(UTC)
        has_message = isinstance(error, asyncio.CancelledError) and bool(error.args)
        return has_message and not timed_out and can_ask_task_state(self)

    def _start_ending(self, reason: str | None = None) -> asyncio.Task[None]:
        """In a task of its own, which holds no thread while it waits for an unreachable cloud."""
        if not self._ending or self._ending.done():
            self._ending = asyncio.create_task(self._end(reason))
            _endings.add(self._ending)
            self._ending.add_done_callback(_endings.discard)
        return self._ending

    async def _end(self, reason: str | None) -> None:
        if not (reason := reason or await self._why_killed()):
            return
        try:
            await self._cancel(reason)
        except asyncio.CancelledError:
            # The triggerer is shutting down, and no other will be given this trigger.
            try:
                await asyncio.wait_for(self._cancel(reason), _SHUTDOWN_SECONDS)
            except TimeoutError:
                self._report_uncancelled("the triggerer is shutting down")
            raise

    async def _why_killed(self) -> str | None:
        """None for a failover, which Airflow also calls a kill. Only then is the task deferred.

        A cleared task may be deferred again already, but then its new try owns the machines.
        """
        for pause in _STATE_RETRY_SECONDS:
            try:
                state = await self._task_state()
            except Exception as error:
                self.log.warning("Could not read the task's state: %s", error)
                await asyncio.sleep(pause)
                continue
            if state == "deferred":
                self.log.info("Another triggerer has the job now. Leaving its machines running.")
                return None
            marked = state in ("failed", "success", "skipped")
            return f"the task was marked {state}" if marked else _CLEARED
        self._report_uncancelled("another triggerer may have it")
        return None

    async def _task_state(self) -> str | None:
        return await in_thread(lambda: task_state(self.task_instance))

    async def _cancel(self, reason: str) -> None:
        try:
            world = await self._connected()
            from airflow_skynomad.scheduler.api import cancel

            await cancel(world, Ticket(**self.ticket), reason)
        except Exception as error:
            self._report_uncancelled(error, traceback=not isinstance(error, SkyNomadError))

    def _report_uncancelled(self, why: object, *, traceback: bool = False) -> None:
        self.log.error(
            "Could not cancel job %s, whose machines may run until their hard limit or until "
            "`skynomad cleanup` ends them: %s",
            self.ticket["job"],
            why,
            exc_info=traceback,
        )
