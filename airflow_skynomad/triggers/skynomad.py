"""This module defines the trigger that runs a job's scheduling loop while its task is deferred."""

from __future__ import annotations

import asyncio
import contextlib
import signal
import time
from collections.abc import AsyncIterator, Sequence
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any

from airflow.triggers.base import BaseTrigger, TriggerEvent

from airflow_skynomad import lanes
from airflow_skynomad.clouds.calls import in_connecting_thread
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.placements import placement_from_dict
from airflow_skynomad.scheduler.job import Outcome, Result, Ticket
from airflow_skynomad.signals import calling_on
from airflow_skynomad.triggers.ending import Ender, Event
from airflow_skynomad.triggers.many_jobs import count_job
from airflow_skynomad.triggers.metrics import Gauges
from airflow_skynomad.triggers.risk import HandBack, RiskWatch
from airflow_skynomad.triggers.step_limiter import step_limiter
from airflow_skynomad.version_compat import (
    can_ask_task_state,
    has_teams,
    has_timed_out,
    may_be_a_kill,
    runs_inline,
    task_state,
)

if TYPE_CHECKING:
    from airflow_skynomad.scheduler.state.journal import Journal
    from airflow_skynomad.scheduler.world import World
    from airflow_skynomad.triggers.publisher import Publisher

_LAPSED = Outcome(
    Result.CANCELLED,
    "Another try has taken this job over. If a second Airflow runs the same DAG, give each its "
    "own [skynomad] deployment.",
    {},
)
_OUTAGE_RETRY_SECONDS = (15, 15, 30, 60, 60, 120)
LEAST_DEFERRAL_SECONDS = 20.0
"""The trigger fires no sooner than this. If a busy Airflow scheduler queues the task again before
it learns that the deferring worker exited, it mistakes that exit for a crash and fails the task."""
_CLEAR_POLL_SECONDS = 60.0


class SkyNomadTrigger(BaseTrigger):
    """This trigger runs the scheduling loop of a submitted job until the job ends.

    It keeps no state, since Airflow may rebuild it at any moment, or run two copies. The arguments
    and the event are stored in Airflow's database, so later releases must still read them.

    :param placements: Each placement's ``to_dict()``.
    :param ticket: The fields of the ticket that ``submit`` returned.
    :param reports_risk: Hand the job back to a worker when its deadline is at risk.
    :param accounts: The account or project that each placement led to when the job was submitted.
    """

    def __init__(
        self,
        placements: list[dict[str, Any]],
        ticket: dict[str, str],
        reports_risk: bool = False,
        accounts: Sequence[str | None] = (),
    ) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.placements = placements
        self.ticket = ticket
        self.reports_risk = reports_risk
        self.accounts = list(accounts)
        self._gauges, self._risk_watch = Gauges(), RiskWatch()
        self._world: World | None = None
        self._publisher: Publisher | None = None
        self._ender = Ender(self)

    def serialize(self) -> tuple[str, dict[str, Any]]:
        return (
            "airflow_skynomad.triggers.skynomad.SkyNomadTrigger",
            {"placements": self.placements, "ticket": self.ticket}
            | ({"reports_risk": True} if self.reports_risk else {})
            | ({"accounts": self.accounts} if any(self.accounts) else {}),
        )

    async def run(self) -> AsyncIterator[TriggerEvent]:
        inline, began_at = runs_inline(self), time.monotonic()
        count_job()
        lanes.open_lanes()
        try:
            event = await (self._drive_inline() if inline else self._drive_with_retries())
        except HandBack:
            event = {"resume": self.serialize()[1] | {"reports_risk": False}}
            if can_ask_task_state(self):
                self._ender.start(Event.HANDED_BACK)
        except SkyNomadError as error:
            # The worker cancels the job: it may reach a cloud that this process cannot.
            event = {"error": str(error)}
        except (Exception, asyncio.CancelledError) as error:
            # In a triggerer, another copy takes over or the worker hears of the crash.
            if inline:
                await self.cancel("the test run was interrupted")
            elif may_be_a_kill(self, error) and not lanes.is_shutting_down():
                # Airflow repeats its cancel every second, which can cut it off before `on_kill`.
                self._ender.start(Event.TIMED_OUT if has_timed_out(self) else Event.INTERRUPTED)
            raise
        if risk := self._risk_watch.risk:
            event["risk"] = risk
        if can_ask_task_state(self):
            await asyncio.sleep(began_at + LEAST_DEFERRAL_SECONDS - time.monotonic())
        yield TriggerEvent(event)  # type: ignore[no-untyped-call]

    async def on_kill(self) -> None:
        """Start ending the job when Airflow kills this trigger."""
        # Airflow cancels this call within a second. The shield lets the ending continue.
        await asyncio.shield(self._ender.start(Event.INTERRUPTED))

    async def cleanup(self) -> None:
        """Wait for any cancellation under way, because Airflow closes the task's log next."""
        await self._ender.wait()

    def cancel_job(self, reason: str) -> None:
        """End the job's machines, unless a later try owns them. Blocks, and logs any failure."""
        asyncio.run(self.cancel(reason))
        asyncio.run(self.publish_the_end())

    async def _drive_inline(self) -> dict[str, Any]:
        """Run the job outside a triggerer, as in a test run, and cancel it on SIGTERM or SIGHUP.

        Airflow's own signal handler would let the test run continue.
        """
        task = asyncio.current_task()
        assert task
        with calling_on(lambda _: task.cancel(), signal.SIGTERM, signal.SIGHUP):
            return await self._drive_with_retries()

    async def _drive_with_retries(self) -> dict[str, Any]:
        """Run the job, and retry after errors that may be temporary.

        The worker has just used the connections, so a missing one most likely means an outage.
        """
        for tries, pause in enumerate(_OUTAGE_RETRY_SECONDS):
            try:
                return await self._drive()
            except SkyNomadError as error:
                if not error.may_pass or (tries >= 2 and await self._is_hidden_by_team()):
                    raise
                self.log.warning("Trying again in %s s: %s", pause, error)
            await asyncio.sleep(pause)
        return await self._drive()

    async def _is_hidden_by_team(self) -> bool:
        """Return whether a missing connection probably belongs to a team, and is not an outage.

        That is the case if Airflow has teams and still answers other requests.
        """
        with contextlib.suppress(Exception):
            return has_teams() and await self.task_state(lanes.NEWS) is not None
        return False

    async def _drive(self) -> dict[str, Any]:
        limiter = step_limiter()
        await limiter.before_connecting()
        world = await self._connected(check_all=has_teams())
        await limiter.before_start()  # Jobs pile up while the first one imports the SDKs.
        from airflow_skynomad.scheduler.api import drive

        watching = asyncio.create_task(self._watch_for_a_clear())
        try:
            ticket = Ticket(**self.ticket)
            outcome = await drive(world, ticket, None, self._on_step, limiter.before_step)
        finally:
            watching.cancel()
            if self._publisher:
                self._publisher.stop()
        # Airflow would start a cleared task's trigger again and again, until the next try.
        while self._ender.task and await self._is_cleared():  # noqa: ASYNC110
            await asyncio.sleep(_CLEAR_POLL_SECONDS)
        await self.publish_the_end()
        outcome = outcome or _LAPSED
        return {**asdict(outcome), "result": outcome.result.value}

    async def _on_step(self, journal: Journal) -> None:
        self._gauges.update(journal)
        if self._publisher:
            await self._publisher.on_step(journal)
        if self.reports_risk and not self._ender.task:
            self._risk_watch.look(journal, time.time())

    async def _connected(self, check_all: bool = False) -> World:
        # Cached for cancelling: a triggerer that is shutting down cannot look up connections.
        self._world = self._world or await in_connecting_thread(partial(self._connect, check_all))
        return self._world

    def _connect(self, check_all: bool) -> World:
        """Connect to the job's clouds and import the scheduler. It blocks, so use a thread."""
        import airflow_skynomad.scheduler.api  # noqa: F401
        from airflow_skynomad.connections import reconnect
        from airflow_skynomad.triggers.publisher import Publisher

        placements = [placement_from_dict(placement) for placement in self.placements]
        world = reconnect(placements, self.accounts, check_all)
        self._publisher = Publisher(world)
        return world

    async def _watch_for_a_clear(self) -> None:
        """Poll the task's state, and start ending the job if the task has been cleared.

        Airflow kills a cleared task's trigger only when it schedules the task again, which never
        happens in a paused DAG.
        """
        while can_ask_task_state(self):
            await asyncio.sleep(_CLEAR_POLL_SECONDS)
            if await self._is_cleared():
                self._ender.start(Event.TASK_ENDED)
                return

    async def _is_cleared(self) -> bool:
        try:
            return await self.task_state(lanes.ROUTINE) is None
        except Exception:
            return False

    async def publish_the_end(self) -> None:
        """Publish the job's final state to the task's page."""
        if self._publisher:
            await self._publisher.finish(Ticket(**self.ticket))

    async def task_state(self, lane: lanes.Lane) -> str | None:
        """Ask Airflow for the task's state, which is None if the task has been cleared."""
        return await lanes.ask(lane, partial(task_state, self.task_instance))

    async def cancel(self, reason: str, *, is_patient: bool = False) -> None:
        """Cancel the job, and log any failure. With `is_patient`, retry after temporary errors."""
        for pause in [*(_OUTAGE_RETRY_SECONDS if is_patient else ()), None]:
            try:
                world = await self._connected()
                from airflow_skynomad.scheduler.api import cancel

                return await cancel(world, Ticket(**self.ticket), reason)
            except Exception as error:
                is_ours = isinstance(error, SkyNomadError)
                if pause is None or not getattr(error, "may_pass", False):
                    return self.report_uncancelled(error, traceback=not is_ours)
                await asyncio.sleep(pause)
        return None

    def report_uncancelled(self, why: object, *, traceback: bool = False) -> None:
        """Log that the job could not be cancelled, and that its machines may still be running."""
        self.log.error(
            "Could not cancel job %s, whose machines may run until their hard limit or until "
            "`skynomad cleanup` ends them: %s",
            self.ticket["job"],
            why,
            exc_info=traceback,
        )
