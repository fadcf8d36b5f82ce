"""Which launches to send together, so that slow refusals hold up no zone and no deadline."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from airflow_skynomad.policy.model import Choice, Offer

MOST_AT_ONCE = 8


def next_round(
    waiting: Sequence[tuple[Offer, Choice]], was_slow: Callable[[Offer], bool], hopefuls: int
) -> int:
    """Return how many of the first go side by side.

    Each that succeeds beside the best is billed a minute, so only those that were slow to refuse
    last time go together, and up to `hopefuls` that may well succeed.
    """
    first, count = waiting[0][0], 0
    for offer, _ in waiting[:MOST_AT_ONCE]:
        hopefuls -= not was_slow(offer)
        if hopefuls < 0 or offer.mode is not first.mode:
            break
        count += 1
    return max(1, count)
