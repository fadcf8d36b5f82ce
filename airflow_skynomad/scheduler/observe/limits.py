"""Before each decision, this module checks the deadline, the budget and that work is saved."""

from __future__ import annotations

from collections.abc import Sequence

from airflow_skynomad.clouds.interface import Quote
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.observe.clocks import check_clock
from airflow_skynomad.scheduler.observe.unsaved import check_saving
from airflow_skynomad.scheduler.report import task_log
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.sharing.earlier_runs import without_earlier_runs
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.progress import Progress, earliest_finish, progress

_ROUNDING_SECONDS = 1e-3


def check_limits(state: JobState, notices: Notices, quotes: Sequence[Quote]) -> None:
    """End the job if it is over budget or must fail for lateness, and log any warnings."""
    work = progress(state.journal)
    check_clock(state, notices)
    _check_budget(state)
    _check_deadline(state, work, quotes)
    check_saving(state, notices, work)


def _check_budget(state: JobState) -> None:
    journal, limit = state.journal, state.spec.max_cost_usd
    if limit is None:
        return
    if journal.spent_usd + state.stopping_usd >= limit:
        state.conclude(
            Result.OVER_BUDGET,
            f"The job has cost {task_log.usd(journal.spent_usd)}, and going on would pass "
            f"max_cost_usd={limit:g}. Raise it and clear the task to resume.",
        )


def _check_deadline(state: JobState, work: Progress, quotes: Sequence[Quote]) -> None:
    journal, now = state.journal, state.now()
    journal.timeline.earliest_finish = earliest_finish(journal, work, quotes, now)
    late_seconds = journal.timeline.earliest_finish - journal.deadline.at
    if late_seconds <= _ROUNDING_SECONDS or journal.verdict:
        return
    journal.timeline.is_at_risk, why = True, 'if_late="run"'
    if state.spec.if_late == "fail":
        # Only a success is remembered, so failing for one slow run would fail every later one.
        own = without_earlier_runs(journal)
        own_seconds = earliest_finish(own, progress(own), quotes, now) - journal.deadline.at
        if own_seconds > _ROUNDING_SECONDS:
            message = f'{task_log.late(journal, own_seconds)} Failing, because if_late="fail".'
            state.conclude(Result.LATE, message)
            return
        why = "only earlier runs say so"
    if not journal.warned_late:
        journal.warned_late = True
        task_log.log.warning("%s Going on, because %s.", task_log.late(journal, late_seconds), why)
