"""This module decides when to hand a job back to a worker to run `on_deadline_at_risk`.

Only a worker can run a task's callbacks. The job's machine keeps running meanwhile.
"""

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
"""A job at risk that has had no machine for this long is handed back without one."""
POLL_SECONDS = 2.0
DEFERRED_POLLS = 30
"""A task stays deferred until the triggerer has stored its event, so we check this many times."""
LONGEST_WAIT_SECONDS = 6 * 3600.0
"""We follow a task that waits for a worker this long. Then only the machine's own limits apply."""
WITH_A_WORKER = ("scheduled", "queued", "running")


class HandBack(Exception):
    """This is raised to return the task to a worker, while the job's machine keeps running."""


class RiskWatch:
    """This watches a job's journal for a deadline at risk, and picks a safe moment to report it."""

    def __init__(self) -> None:
        self.risk: dict[str, Any] | None = None
        """These are the details that the callbacks receive. None until the deadline is at risk."""
        self._machineless_since: float | None = None

    def look(self, journal: Journal, now: float) -> None:
        """Raise `HandBack` if the deadline is at risk and the job can go unattended for a while."""
        if not journal.timeline.is_at_risk:
            return
        if not (journal.verdict and self.risk):
            self.risk = _describe(journal)
        if journal.verdict:
            return  # The job is ending, and the trigger's last event will report the risk.
        self._machineless_since = None if journal.machines else self._machineless_since or now
        if _is_settled(journal) or now - (self._machineless_since or now) >= NO_MACHINE_SECONDS:
            raise HandBack


async def is_abandoned(task_state: Callable[[], Awaitable[str | None]]) -> bool:
    """Poll a task that was handed back, and return whether it ends before it is deferred again.

    Airflow tells nobody if a task is ended or cleared while it waits for a worker. After
    `LONGEST_WAIT_SECONDS` the answer is False.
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
    """Return whether the job has exactly one launch, and that has been ordered to run."""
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
