"""These baselines are Uniform Progress (Wu et al., NSDI 2024) and its multi-zone variants.

Uniform Progress (UP) runs on spot whenever it can, and on on-demand whenever the job falls behind
an even pace towards its deadline. The variants are from the SkyNomad paper.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from airflow_skynomad.policy.baselines.confinement import confined, first_zone
from airflow_skynomad.policy.guarded import GuardedPolicy
from airflow_skynomad.policy.history import Seen
from airflow_skynomad.policy.model import Choice, Decision, Mode, Offer, Situation, Zone
from airflow_skynomad.policy.paper.policy import periodic_probes
from airflow_skynomad.policy.rules import fallbacks, spot_offers

WINDOW_SAMPLES = 5
_ANSWERED_WITHIN = 0.05
"""The share of a probe interval within which a round of probes is taken to be answered."""


@dataclass(frozen=True)
class Uniform(GuardedPolicy):
    """This policy is UP: Uniform Progress in a single zone."""

    def is_home(self, situation: Situation, zone: Zone) -> bool:
        return zone == first_zone(situation)

    def choose(self, situation: Situation) -> Decision:
        def at_home(seen: Situation) -> Decision:
            return _keep_pace(seen, [Choice(o, "it has capacity") for o in spot_offers(seen)])

        return confined(at_home, situation, lambda zone: self.is_home(situation, zone))


@dataclass(frozen=True)
class UniformSwitching(GuardedPolicy):
    """This policy is UP(S), which moves to the cheapest zone with capacity after a preemption.

    It prefers a region other than the one that it has just left.
    """

    def choose(self, situation: Situation) -> Decision:
        left = situation.last_zone.region if situation.last_zone else None
        ranked = sorted(
            spot_offers(situation),
            key=lambda offer: (offer.zone.region == left, offer.usd_per_hour / offer.speed),
        )
        return _keep_pace(situation, [Choice(o, "the cheapest with capacity") for o in ranked])


@dataclass(frozen=True)
class UniformByAvailability(GuardedPolicy):
    """This policy is UP(A), which runs in the zone that recent probes most often found available.

    It moves the job when another zone takes the lead.
    """

    rounds: int = WINDOW_SAMPLES
    """The number of recent probe rounds over which availability is measured."""

    def probes(self, situation: Situation) -> Sequence[Zone]:
        return periodic_probes(situation)

    def choose(self, situation: Situation) -> Decision:
        spot, running = spot_offers(situation), situation.running
        shares = {offer.zone: availability(situation, offer.zone, self.rounds) for offer in spot}
        scores = {offer.zone: self._score(offer, shares[offer.zone]) for offer in spot}
        spot.sort(key=lambda offer: -scores[offer.zone])

        def choice(offer: Offer) -> Choice:
            return Choice(offer, f"available {shares[offer.zone]:.0%} of the time of late")

        if running is None or running.offer.mode is Mode.ON_DEMAND:
            return _keep_pace(situation, [choice(offer) for offer in spot])
        better = [
            choice(offer)
            for offer in spot
            if scores[offer.zone] > scores.get(running.offer.zone, math.inf)
            and _had_capacity_last(situation, offer.zone)
        ]
        return Decision(better, "no better zone has capacity")

    def _score(self, offer: Offer, share: float) -> float:
        return share


@dataclass(frozen=True)
class UniformByAvailabilityAndPrice(UniformByAvailability):
    """This policy is UP(AP), which runs in the zone with the best availability for its price."""

    def _score(self, offer: Offer, share: float) -> float:
        return share * offer.speed / offer.usd_per_hour if offer.usd_per_hour else math.inf


def availability(situation: Situation, zone: Zone, rounds: int = WINDOW_SAMPLES) -> float:
    """Return the share of the last `rounds` probe rounds in which the zone had capacity.

    The history does not count probes, so it is sampled at the time of each round. Rounds before the
    zone's first observation are skipped, and a zone that was never observed counts as available.
    """
    samples: list[bool] = []
    at_hours, interval_hours = situation.now_hours, situation.job.probe_interval_hours
    if situation.last_probe_hours is not None:
        at_hours = situation.last_probe_hours + _ANSWERED_WITHIN * interval_hours
    for span in reversed(situation.history.get(zone, ())):
        while span.first_hours <= at_hours and len(samples) < rounds:
            samples.append(span.seen is not Seen.UNAVAILABLE)
            at_hours -= interval_hours
    return sum(samples) / len(samples) if samples else 1.0


def _had_capacity_last(situation: Situation, zone: Zone) -> bool:
    spans = situation.history.get(zone, ())
    return bool(spans) and spans[-1].seen is not Seen.UNAVAILABLE


def _keep_pace(situation: Situation, spot: list[Choice]) -> Decision:
    """Choose spot where there is some, and on-demand while the job is behind an even pace."""
    job, running = situation.job, situation.running

    def is_behind(at_hours: float) -> bool:
        return situation.progress_hours * job.deadline_hours < at_hours * job.work_hours

    if running is None:
        catch_up = fallbacks(situation) if is_behind(situation.now_hours) else []
        on_demand = [Choice(offer, "behind an even pace, with no spot") for offer in catch_up]
        return Decision(spot + on_demand, "no spot capacity is to be had")
    if running.offer.mode is Mode.SPOT:
        return Decision(reason="spot is kept until it is preempted")
    if is_behind(situation.now_hours + 2 * job.cold_start_hours):
        return Decision(reason="it has yet to catch up with an even pace")
    return Decision([*spot, Choice(None, "ahead of an even pace, so it can wait for spot")])
