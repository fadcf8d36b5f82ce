"""Baselines that never weigh spot against on-demand: they keep to one until forced."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from airflow_skynomad.policy.baselines.confinement import confined, first_zone
from airflow_skynomad.policy.guarded import GuardedPolicy
from airflow_skynomad.policy.model import Choice, Decision, Mode, Situation, Zone
from airflow_skynomad.policy.rules import fallbacks, spot_offers


@dataclass(frozen=True)
class OnDemand(GuardedPolicy):
    """The on-demand machine that finishes the job for the least."""

    def choose(self, situation: Situation) -> Decision:
        choices = [Choice(offer, "the cheapest on-demand") for offer in fallbacks(situation)]
        return _take_and_keep(situation, choices, Mode.ON_DEMAND)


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
class SageMakerSpot(GuardedPolicy):
    """The paper's model of SageMaker Managed Spot: one region, any price, a safety net."""

    def is_home(self, situation: Situation, zone: Zone) -> bool:
        return zone.region == first_zone(situation).region

    def choose(self, situation: Situation) -> Decision:
        def at_home(seen: Situation) -> Decision:
            choices = [Choice(offer, "it has capacity") for offer in spot_offers(seen)]
            return _take_and_keep(seen, choices, Mode.SPOT)

        return confined(at_home, situation, lambda zone: self.is_home(situation, zone))


def _take_and_keep(situation: Situation, choices: list[Choice], mode: Mode) -> Decision:
    if situation.running:
        return Decision(reason="a machine is kept for as long as it lasts")
    return Decision(choices, f"no {mode.label} capacity is to be had")
