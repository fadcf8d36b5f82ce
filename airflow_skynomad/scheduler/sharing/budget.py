"""This module shares a batch's `max_cost_usd` among its shards, through a note of their grants.

A shard asks for more as it nears its grant, and gives back what is left when it ends. So the shards
that need on-demand can use what those on spot do not.
"""

from __future__ import annotations

import contextlib
from functools import partial

from airflow_skynomad.scheduler.job import Result, Shard
from airflow_skynomad.scheduler.report.task_log import Notices, usd
from airflow_skynomad.scheduler.sharing.notes import Note, amend
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.world import Notes

STEP_SHARE = 0.25
"""A shard's allowance grows by this fraction of an equal share of the budget.

As much is kept for each shard that has not started.
"""


class SharedBudget:
    """This gets a shard its part of the batch's budget. It does nothing for other jobs."""

    def __init__(self, state: JobState, notes: Notes | None, notices: Notices) -> None:
        self._state, self._notices = state, notices
        self._notes = notes if state.spec.max_cost_usd is not None else None

    async def top_up(self) -> None:
        """Ask the batch for more money if little is left, and end the job if there is none."""
        state, journal, shard = self._state, self._state.journal, self._state.spec.shard
        if not (self._notes and shard) or journal.verdict:
            return
        needed_usd = journal.spent_usd + state.stopping_usd
        if (
            journal.granted_usd is not None
            and needed_usd + state.stopping_usd < journal.granted_usd
        ):
            return
        limit = state.spec.max_cost_usd or 0.0
        step_usd = STEP_SHARE * max(0.0, limit - shard.earlier_usd) / shard.count
        wanted_usd = needed_usd + state.stopping_usd + step_usd
        change = partial(_with_grant, shard, limit, wanted_usd, step_usd)
        with self._notices.tolerating("share the batch's budget"):
            note = await amend(self._notes, shard.budget_key, change)
            journal.granted_usd = note["grants"][str(shard.index)]
            if journal.granted_usd <= needed_usd:
                state.conclude(
                    Result.OVER_BUDGET,
                    f"This shard has cost {usd(journal.spent_usd)}, and going on could take the "
                    f"batch past max_cost_usd={limit:g}. Raise it and clear the shard to go on.",
                )

    async def give_back(self) -> None:
        """Give unspent money back to the batch. Call this once the job has no machine left."""
        journal, shard = self._state.journal, self._state.spec.shard
        if self._notes and shard:
            journal.granted_usd = None
            with contextlib.suppress(Exception):  # A failure only leaves the other shards less.
                await amend(self._notes, shard.budget_key, partial(_with, shard, journal.spent_usd))


def _with_grant(shard: Shard, limit: float, wanted_usd: float, kept_usd: float, note: Note) -> Note:
    grants = note.get("grants", {})
    others = (grants.get(str(i), kept_usd) for i in range(shard.count) if i != shard.index)
    left_usd = limit - shard.earlier_usd - sum(others)
    return _with(shard, max(grants.get(str(shard.index), 0.0), min(wanted_usd, left_usd)), note)


def _with(shard: Shard, grant_usd: float, note: Note) -> Note:
    return {"grants": note.get("grants", {}) | {str(shard.index): grant_usd}}
