"""This module chooses which launches to send in parallel, so that slow refusals cost less time."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from airflow_skynomad.policy.model import Choice, Offer

MOST_AT_ONCE = 8


def next_round(
    waiting: Sequence[tuple[Offer, Choice]], was_slow: Callable[[Offer], bool], hopefuls: int
) -> int:
    """Return how many of the first waiting launches to send in parallel.

    Each extra launch that succeeds is billed a minute. So a round holds only offers that were slow
    to refuse last time, and up to `hopefuls` others.
    """
    first, count = waiting[0][0], 0
    for offer, _ in waiting[:MOST_AT_ONCE]:
        hopefuls -= not was_slow(offer)
        if hopefuls < 0 or offer.mode is not first.mode:
            break
        count += 1
    return max(1, count)
