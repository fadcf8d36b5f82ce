"""Asking the policy, no more often than its answer can change."""

from __future__ import annotations

import math

from airflow_skynomad.policy.model import Decision, Policy, Situation
from airflow_skynomad.policy.rules import can_gamble


class CachedPolicy:
    """Only a cache: a new driver simply asks again."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._decision = Decision()
        self._facts: object = None
        self._until_hours = -math.inf

    def decide(self, seen: Situation) -> tuple[Decision, bool]:
        """The decision, and whether it is new. None stands once the deadline has a say."""
        facts = _facts(seen)
        if seen.now_hours < self._until_hours and facts == self._facts and can_gamble(seen):
            return self._decision, False
        self._decision, self._facts = self._policy.decide(seen), facts
        self._until_hours = seen.now_hours + self._decision.stands_hours
        return self._decision, True


def _facts(seen: Situation) -> object:
    """What changes at a stroke, and not with the time."""
    running = seen.running and (seen.running.offer, not seen.running.cold_start_left_hours)
    saved_hours = seen.saved_hours if seen.progress_hours > seen.saved_hours else None
    news = [spans[-1].first_hours for spans in seen.history.values() if spans]
    return seen.offers, running, saved_hours, seen.job.save_hours is None, news
