"""These baselines use only spot or only on-demand, unless the deadline forces a change."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from airflow_skynomad.policy.baselines.confinement import confined, first_zone
from airflow_skynomad.policy.guarded import GuardedPolicy
from airflow_skynomad.policy.model import Choice, Decision, Mode, Situation, Zone
from airflow_skynomad.policy.rules import fallbacks, spot_offers


@dataclass(frozen=True)
class OnDemand(GuardedPolicy):
    """This policy runs the job on the on-demand machine that finishes it at the lowest cost."""

    def choose(self, situation: Situation) -> Decision:
        choices = [Choice(offer, "the cheapest on-demand") for offer in fallbacks(situation)]
        return _take_and_keep(situation, choices, Mode.ON_DEMAND)


@dataclass(frozen=True)
class SpotOnly:
    """This policy takes the cheapest spot machine that has capacity, and ignores the deadline."""

    def probes(self, situation: Situation) -> Sequence[Zone]:
        return []

    def decide(self, situation: Situation) -> Decision:
        ranked = sorted(spot_offers(situation), key=lambda offer: offer.usd_per_hour / offer.speed)
        choices = [Choice(offer, "the cheapest with capacity") for offer in ranked]
        return _take_and_keep(situation, choices, Mode.SPOT)


@dataclass(frozen=True)
class SageMakerSpot(GuardedPolicy):
    """This policy is the paper's model of SageMaker Managed Spot.

    It takes spot at any price in one region, and relies on the safety net for the deadline.
    """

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
