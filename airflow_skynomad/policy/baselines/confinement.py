"""These functions confine a policy to one zone or region, unless on-demand fails there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from airflow_skynomad.policy.model import Choice, Decision, Mode, Situation, Zone
from airflow_skynomad.policy.rules import fallbacks


def first_zone(situation: Situation) -> Zone:
    """Return the first listed zone that has a spot offer, or else the first listed zone."""
    spot = (offer for offer in situation.offers if offer.mode is Mode.SPOT)
    return next(spot, situation.offers[0]).zone


def confined(
    decide: Callable[[Situation], Decision], situation: Situation, is_home: Callable[[Zone], bool]
) -> Decision:
    """Return what `decide` chooses among the offers in the zones for which `is_home` is true.

    On-demand offers in other zones are added as a last resort.
    """
    home = [offer for offer in situation.offers if is_home(offer.zone)]
    abroad = [offer for offer in fallbacks(situation) if not is_home(offer.zone)]
    if all(offer.mode is Mode.SPOT for offer in home):
        return decide(replace(situation, offers=home + abroad))
    decision = decide(replace(situation, offers=home))
    attempts = list(decision.attempts)
    on_demand = [i for i, c in enumerate(attempts) if c.offer and c.offer.mode is Mode.ON_DEMAND]
    if not on_demand:
        return decision
    after = on_demand[-1] + 1
    attempts[after:after] = [
        Choice(offer, "no on-demand machine is to be had where the policy keeps the job")
        for offer in abroad
    ]
    return replace(decision, attempts=attempts)
