"""Uniform Progress (Wu et al., NSDI 2024), and the SkyNomad paper's multi-zone variants of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from airflow_skynomad.policy.confinement import confined, first_zone
from airflow_skynomad.policy.history import Seen
from airflow_skynomad.policy.model import Choice, Decision, Mode, Offer, Situation, Zone
from airflow_skynomad.policy.paper import periodic_probes
from airflow_skynomad.policy.rules import fallbacks, forced_decision, spot_offers

WINDOW_SAMPLES = 5


@dataclass(frozen=True)
class Uniform:
    """UP: one zone."""

    def probes(self, situation: Situation) -> Sequence[Zone]:
        return []

    def decide(self, situation: Situation) -> Decision:
        def at_home(seen: Situation) -> Decision:
            return _keep_pace(seen, [Choice(o, "it has capacity") for o in spot_offers(seen)])

        home = first_zone(situation)
        return confined(at_home, situation, lambda zone: zone == home)


@dataclass(frozen=True)
class UniformSwitching:
    """UP(S): after a preemption, the cheapest other zone with capacity."""

    def probes(self, situation: Situation) -> Sequence[Zone]:
        return []

    def decide(self, situation: Situation) -> Decision:
        ranked = sorted(
            spot_offers(situation),
            key=lambda offer: (offer.zone == situation.last_zone, offer.usd_per_hour / offer.speed),
        )
        return _keep_pace(situation, [Choice(o, "the cheapest with capacity") for o in ranked])


@dataclass(frozen=True)
class UniformByAvailability:
    """UP(A): the zone that most often had capacity of late."""

    def probes(self, situation: Situation) -> Sequence[Zone]:
        return periodic_probes(situation)

    def decide(self, situation: Situation) -> Decision:
        spot = spot_offers(situation)
        shares = {offer.zone: availability(situation, offer.zone) for offer in spot}
        spot.sort(key=lambda offer: -self._score(offer, shares[offer.zone]))
        return _keep_pace(
            situation, [Choice(o, f"available {shares[o.zone]:.0%} of late") for o in spot]
        )

    def _score(self, offer: Offer, share: float) -> float:
        return share


@dataclass(frozen=True)
class UniformByAvailabilityAndPrice(UniformByAvailability):
    """UP(AP): the zone with the most availability for its price."""

    def _score(self, offer: Offer, share: float) -> float:
        return share * offer.speed / offer.usd_per_hour if offer.usd_per_hour else math.inf


def availability(situation: Situation, zone: Zone) -> float:
    """The share of five moments, a probe interval apart, at which capacity was the latest news.

    Moments before the first news do not count, and a zone with none is presumed available.
    """
    samples: list[bool] = []
    at_hours = situation.now_hours
    for span in reversed(situation.history.get(zone, ())):
        while span.first_hours <= at_hours and len(samples) < WINDOW_SAMPLES:
            samples.append(span.seen is not Seen.UNAVAILABLE)
            at_hours -= situation.job.probe_interval_hours
    return sum(samples) / len(samples) if samples else 1.0


def _keep_pace(situation: Situation, spot: list[Choice]) -> Decision:
    """Spot whenever there is some, and on-demand to stay on the line p = t * P / T."""
    if forced := forced_decision(situation):
        return forced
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
