"""This module detects when no machine can ever launch without the user's help."""

from __future__ import annotations

from collections.abc import Sequence

from airflow_skynomad.clouds.interface import Cause, Quote
from airflow_skynomad.policy.model import Pool, Zone
from airflow_skynomad.scheduler.decide.refusals import NEEDS_THE_USER, Refusal, Refusals, pool_of
from airflow_skynomad.scheduler.observe.prices import Prices
from airflow_skynomad.scheduler.sharing.quota.queue import QuotaQueue
from airflow_skynomad.scheduler.state.job_state import JobState


def waiting_for_the_user(refusals: Refusals, quotes: Sequence[Quote]) -> set[Zone]:
    """Return the zones that have refused only for reasons that the user must fix."""
    last = _ordinary(refusals)
    passing = {pool[0] for pool, refusal in last.items() if refusal.cause not in NEEDS_THE_USER}
    return {pool[0] for pool in last} - passing - _with_a_quota_untried(refusals, quotes)


def why_no_launch_can_succeed(
    state: JobState, prices: Prices, refusals: Refusals, queue: QuotaQueue
) -> str | None:
    """Return the refusals' messages if no zone can launch without the user's help, else None."""
    journal, last, quotes = state.journal, refusals.last, prices.quotes
    causes = {refusal.cause for refusal in last.values()}
    is_queued = len(journal.machines) < len(journal.launches)
    if state.now() > journal.deadline.at:
        stuck = not (
            causes & {Cause.NO_CAPACITY, Cause.THROTTLED} or queue.expects_quota() or is_queued
        )
    else:
        # Once a machine has launched, the settings were right and the trouble may pass.
        # A cluster checks a request itself, so there only the launches of this try show that.
        since = 0.0 if quotes else journal.reopened_at
        has_launched = any(each.ended_at >= since for each in journal.past)
        stuck = not has_launched and causes.issubset(NEEDS_THE_USER)
        stuck = stuck and not (is_queued or queue.is_waiting)
        stuck = stuck and not _with_a_quota_untried(refusals, quotes)
        # A reservation that was not asked, because it is full, may come free.
        reserved = (q for q in prices.other_quotes if q.capacity and not q.capacity.queues)
        stuck = stuck and all(pool_of(quote) in last for quote in reserved)
    stuck = stuck and all(pool_of(q) in last for q in prices.usable_quotes if q.capacity)
    if stuck and {pool[0] for pool in _ordinary(refusals)} >= {quote.zone for quote in quotes}:
        return "\n".join(dict.fromkeys(refusal.message for refusal in last.values()))
    return None


def _ordinary(refusals: Refusals) -> dict[Pool, Refusal]:
    """Return the refusals of plain spot and on-demand requests."""
    return {pool: refusal for pool, refusal in refusals.last.items() if not pool[2]}


def _with_a_quota_untried(refusals: Refusals, quotes: Sequence[Quote]) -> set[Zone]:
    """Return the zones whose quota is too low in one mode, where the other mode is untried."""
    last = _ordinary(refusals)
    short = {pool[0] for pool, refusal in last.items() if refusal.cause is Cause.QUOTA_TOO_LOW}
    return {quote.zone for quote in quotes if quote.zone in short and pool_of(quote) not in last}
