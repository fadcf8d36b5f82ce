"""When to hand a job back to a worker, which alone can run `on_deadline_at_risk`."""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from airflow_skynomad.scheduler.state.journal import Journal

NO_MACHINE_SECONDS = 600.0
"""A job that can get no machine at all is the one most worth hearing about."""
POLL_SECONDS = 2.0
DEFERRED_POLLS = 30
"""A task is also still deferred just after its event, until the triggerer has stored that."""
LONGEST_WAIT_SECONDS = 6 * 3600.0
"""For a worker. After that, the machine has only its own limits."""
WITH_A_WORKER = ("scheduled", "queued", "running")


class HandBack(Exception):
    """Gives the job up, with its machine left running."""


class RiskWatch:
    def __init__(self) -> None:
        self.risk: dict[str, Any] | None = None
        """What the callbacks are told."""
        self._machineless_since: float | None = None

    def look(self, journal: Journal, now: float) -> None:
        """Raise `HandBack` once the deadline is at risk and the job can do without a driver."""
        if not journal.timeline.is_at_risk:
            return
        if not (journal.verdict and self.risk):
            self.risk = _describe(journal)
        if journal.verdict:
            return  # The end is near, and its event carries the risk.
        self._machineless_since = None if journal.machines else self._machineless_since or now
        if _is_settled(journal) or now - (self._machineless_since or now) >= NO_MACHINE_SECONDS:
            raise HandBack


async def is_abandoned(task_state: Callable[[], Awaitable[str | None]]) -> bool:
    """Follow a task that was handed back, since Airflow tells nobody if it is ended in a queue.

    False once it is deferred again, or has waited too long. True if it ends or is cleared first.
    """
    polls_left, began_at = DEFERRED_POLLS, time.monotonic()
    while polls_left and (waited := time.monotonic() - began_at) < LONGEST_WAIT_SECONDS:
        await asyncio.sleep(max(POLL_SECONDS, waited / 100))
        with contextlib.suppress(Exception):
            state = await task_state()
            if state == "deferred":
                polls_left -= 1
            elif state in (*WITH_A_WORKER, "up_for_retry"):
                polls_left = 1
            else:
                return True
    return False


def _is_settled(journal: Journal) -> bool:
    """Its one machine has been told to run, and no other waits to be ended."""
    from airflow_skynomad.agent.protocol import Action

    launch = journal.current
    return launch is not None and launch.ordered is Action.RUN and len(journal.launches) == 1


def _describe(journal: Journal) -> dict[str, Any]:
    deadline = journal.deadline.at
    finish = journal.timeline.earliest_finish or deadline
    launch = journal.current
    return {
        "reason": (
            "The deadline cannot be met"
            if finish > deadline
            else "No time is left to wait for spot capacity, so the job needs on-demand"
        ),
        "deadline": _iso(deadline),
        "earliest_finish": _iso(finish),
        "slack_seconds": round(deadline - finish),
        "cost_usd": round(journal.spent_usd, 4),
        "preemptions": journal.preemptions,
        "zone": launch.zone.name if launch else None,
    }


def _iso(at: float) -> str:
    return datetime.fromtimestamp(at, UTC).isoformat(timespec="seconds")
