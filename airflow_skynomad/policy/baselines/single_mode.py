"""Baselines that never weigh spot against on-demand: they keep to one until forced."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from airflow_skynomad.policy.baselines.confinement import confined, first_zone
from airflow_skynomad.policy.model import Choice, Decision, Mode, Situation, Zone
from airflow_skynomad.policy.rules import fallbacks, forced_decision, spot_offers


@dataclass(frozen=True)
class OnDemand:
    """The on-demand machine that finishes the job for the least."""

    def probes(self, situation: Situation) -> Sequence[Zone]:
        return []

    def decide(self, situation: Situation) -> Decision:
        choices = [Choice(offer, "the cheapest on-demand") for offer in fallbacks(situation)]
        return forced_decision(situation) or _take_and_keep(situation, choices, Mode.ON_DEMAND)


@dataclass(frozen=True)
class SpotOnly:
    """The cheapest spot machine with capacity. It ignores the deadline."""

    def probes(self, situation: Situation) -> Sequence[Zone]:
        return []

    def decide(self, situation: Situation) -> Decision:
        ranked = sorted(spot_offers(situation), key=lambda offer: offer.usd_per_hour / offer.speed)
        choices = [Choice(offer, "the cheapest with capacity") for offer in ranked]
        return _take_and_keep(situation, choices, Mode.SPOT)


@dataclass(frozen=True)
class SageMakerSpot:
    """The paper's model of SageMaker Managed Spot: one region, any price, a safety net."""

    def probes(self, situation: Situation) -> Sequence[Zone]:
        return []

    def decide(self, situation: Situation) -> Decision:
        def at_home(seen: Situation) -> Decision:
            choices = [Choice(offer, "it has capacity") for offer in spot_offers(seen)]
            return forced_decision(seen) or _take_and_keep(seen, choices, Mode.SPOT)

        home = first_zone(situation).region
        return confined(at_home, situation, lambda zone: zone.region == home)


def _take_and_keep(situation: Situation, choices: list[Choice], mode: Mode) -> Decision:
    if situation.running:
        return Decision(reason="a machine is kept for as long as it lasts")
    return Decision(choices, f"no {mode.label} capacity is to be had")
