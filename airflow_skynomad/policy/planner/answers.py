"""Caches the policy's decision, so that it is asked only when the answer may have changed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from airflow_skynomad.policy.model import Decision, Situation


@dataclass(frozen=True, slots=True)
class Answer:
    """An `Answer` is a cached decision. It is not stored, so a new driver asks the policy again."""

    decision: Decision
    cache_key: object
    until_hours: float


def ask(decide: Callable[[Situation], Decision], seen: Situation, last: Answer | None) -> Answer:
    """Return the last answer if it has not expired and no event has intervened, or ask again."""
    key = _cache_key(seen)
    if last and seen.now_hours < last.until_hours and key == last.cache_key:
        return last
    decision = decide(seen)
    return Answer(decision, key, seen.now_hours + decision.stands_hours)


def _cache_key(seen: Situation) -> object:
    """Return the facts whose change invalidates a cached decision. Time is not among them."""
    running = seen.running and (seen.running.offer, not seen.running.cold_start_left_hours)
    is_steady = seen.running and seen.progress_hours <= seen.saved_hours
    saved_hours = None if is_steady else seen.saved_hours
    news = [spans[-1].first_hours for spans in seen.history.values() if spans]
    return seen.offers, running, saved_hours, seen.job.save_hours is None, news
