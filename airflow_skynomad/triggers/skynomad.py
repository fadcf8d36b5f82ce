from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from airflow.triggers.base import BaseTrigger, TriggerEvent

from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.placements import placement_from_dict
from airflow_skynomad.scheduler.job import Outcome, Result, Ticket
from airflow_skynomad.version_compat import runs_inline, task_state

if TYPE_CHECKING:
    from airflow_skynomad.scheduler.world import World

_LAPSED = Outcome(
    Result.CANCELLED,
    "Another try has taken this job over. If a second Airflow runs the same DAG, give each its "
    "own [skynomad] deployment.",
    {},
)
_STATE_RETRY_SECONDS = (1, 2, 4, 8, 15)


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

    def serialize(self) -> tuple[str, dict[str, Any]]:
        return (
            "airflow_skynomad.triggers.skynomad.SkyNomadTrigger",
            {"placements": self.placements, "ticket": self.ticket},
        )

    async def run(self) -> AsyncIterator[TriggerEvent]:
        inline = runs_inline(self)
        try:
            outcome = await self._drive() or _LAPSED
        except SkyNomadError as error:
            # The worker cancels the job: it may reach a cloud that this process cannot.
            event: dict[str, Any] = {"error": str(error)}
        except (Exception, asyncio.CancelledError):
            # In a triggerer, another copy takes over or the worker hears of the crash.
            if inline:
                await asyncio.to_thread(self.cancel_job, "the test run was interrupted")
            raise
        else:
            event = {**asdict(outcome), "result": outcome.result.value}
        yield TriggerEvent(event)  # type: ignore[no-untyped-call]

    async def on_kill(self) -> None:
        # Airflow cancels this call within a second. The shield keeps the work queued, and a
        # thread outlives even the triggerer's loop, which waits for it before closing.
        await asyncio.shield(asyncio.to_thread(self._cancel_unless_failover))

    def cancel_job(self, reason: str) -> None:
        """End the job's machines, unless a later try owns them. Blocks, and logs any failure."""
        try:
            world = self._connect()
            from airflow_skynomad.scheduler.api import cancel

            asyncio.run(cancel(world, Ticket(**self.ticket), reason))
        except Exception as error:
            self.log.error(
                "Could not cancel job %s, whose machines may run until their hard limit: %s",
                self.ticket["job"],
                error,
                exc_info=not isinstance(error, SkyNomadError),
            )

    async def _drive(self) -> Outcome | None:
        world = await asyncio.to_thread(self._connect)
        from airflow_skynomad.scheduler.api import drive

        return await drive(world, Ticket(**self.ticket))

    def _connect(self) -> World:
        """Blocks, on the first imports too. Afterwards the scheduler is free to import."""
        import airflow_skynomad.scheduler.api  # noqa: F401
        from airflow_skynomad.connections import connect

        return connect(tuple(placement_from_dict(placement) for placement in self.placements))

    def _cancel_unless_failover(self) -> None:
        """Airflow also "kills" a trigger that it has moved. Only then is the task still deferred.

        A cleared task may be deferred again already, but then its new try owns the machines.
        """
        for pause in _STATE_RETRY_SECONDS:
            try:
                state = task_state(self.task_instance)
            except Exception as error:
                self.log.warning("Could not read the task's state: %s", error)
                time.sleep(pause)
                continue
            if state == "deferred":
                self.log.info("Another triggerer has the job now. Leaving its machines running.")
            elif state in ("failed", "success", "skipped"):
                self.cancel_job(f"the task was marked {state}")
            else:
                self.cancel_job("the task was cleared or removed")
            return
        self.log.error(
            "Leaving job %s running, since another triggerer may have it. If none has, its "
            "machines end at their hard limit.",
            self.ticket["job"],
        )
