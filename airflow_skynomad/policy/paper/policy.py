"""This module implements Algorithm 1 of the SkyNomad paper."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from airflow_skynomad.policy.guarded import GuardedPolicy
from airflow_skynomad.policy.model import Choice, Decision, Mode, Offer, Situation, Zone
from airflow_skynomad.policy.paper.lifetimes import LifetimePredictor, expected_lifetime_hours
from airflow_skynomad.policy.paper.utility import utility, value_of_progress


class _State(NamedTuple):
    """A state, the paper's s, is an offer to run on (or None for idle) with its utility."""

    offer: Offer | None
    utility: float
    lifetime_hours: float = math.inf

    @property
    def usd_per_hour(self) -> float:
        return self.offer.usd_per_hour if self.offer else 0.0


@dataclass(frozen=True)
class Paper(GuardedPolicy):
    """This is the paper's policy, which moves the job to the offer with the highest utility."""

    predict_lifetime: LifetimePredictor = expected_lifetime_hours
    hysteresis: float = 0.05
    """The least gain that justifies a change, as a share of the higher of the two hourly prices."""

    def probes(self, situation: Situation) -> Sequence[Zone]:
        return periodic_probes(situation)

    def choose(self, situation: Situation) -> Decision:
        """Return every option that is clearly better than the current state, best first."""
        value_per_hour = value_of_progress(situation)
        current, others = self._states(situation, value_per_hour)
        better = [state for state in others if self._is_worth_changing(current, state)]
        attempts = []
        for state in sorted(better, key=_best_first):
            attempts.append(_choice(state, current, value_per_hour))
            if state.offer is None:  # Idling always succeeds.
                break
        if current.offer:
            return Decision(attempts, "nothing better is to be had")
        if attempts:
            return Decision(attempts, "no offer that is worth its price has capacity")
        return Decision(reason="no offer is worth its price yet")

    def _states(self, situation: Situation, value_per_hour: float) -> tuple[_State, list[_State]]:
        """Return the job's current state, and the states that it could change to."""

        def on(offer: Offer, cold_start_hours: float) -> _State:
            is_spot = offer.mode is Mode.SPOT
            hours = self.predict_lifetime(situation, offer.zone) if is_spot else math.inf
            return _State(offer, utility(offer, hours, value_per_hour, cold_start_hours), hours)

        # Waiting is free only because on-demand can make up for it later.
        can_wait = any(offer.mode is Mode.ON_DEMAND for offer in situation.offers)
        idle = _State(None, 0.0 if can_wait and _pause_can_pay(situation) else -math.inf)
        running, cold_start_hours = situation.running, situation.job.cold_start_hours
        if running is None:
            return idle, [on(offer, cold_start_hours) for offer in situation.offers]

        # The price may have changed since the launch.
        own = next((o for o in situation.offers if _is_same(o, running.offer)), running.offer)
        current = on(replace(own, egress_usd=0.0), running.cold_start_left_hours)
        # Utility is per hour, so when every offer runs at a loss, the slowest would look best. A
        # slower offer is therefore considered only if its work costs less than this.
        most_usd = max(value_per_hour, own.usd_per_hour / own.speed)
        # An offer that would not win even if it lasted for ever needs no prediction.
        rivals = (
            offer
            for offer in situation.offers
            if offer is not own
            if offer.speed >= own.speed or offer.usd_per_hour / offer.speed < most_usd
            if self._is_worth_changing(
                current, _State(offer, utility(offer, math.inf, value_per_hour, 0.0))
            )
        )
        return current, [idle, *(on(offer, cold_start_hours) for offer in rivals)]

    def _is_worth_changing(self, current: _State, other: _State) -> bool:
        gain_per_hour = other.utility - current.utility
        return gain_per_hour > 0 and gain_per_hour > self.hysteresis * max(
            current.usd_per_hour, other.usd_per_hour
        )


def periodic_probes(situation: Situation) -> list[Zone]:
    """Return the spot zones to probe now: all of them once per probe interval, otherwise none."""
    last_hours, running = situation.last_probe_hours, situation.running
    interval_hours = situation.job.probe_interval_hours
    if last_hours is not None and situation.now_hours < last_hours + interval_hours:
        return []
    # Our own spot machine already tells us about its zone.
    return [
        offer.zone
        for offer in situation.offers
        if offer.mode is Mode.SPOT and not (running and _is_same(offer, running.offer))
    ]


def _pause_can_pay(situation: Situation) -> bool:
    """Return whether the lowest price on offer would repay the cold start that a pause adds."""
    if situation.running is None:
        return True
    own, job = situation.running.offer, situation.job
    best = min(situation.offers, key=lambda offer: offer.usd_per_hour / offer.speed)
    saving_per_hour = own.usd_per_hour / own.speed - best.usd_per_hour / best.speed
    saving_usd = saving_per_hour * (job.work_hours - situation.progress_hours)
    return saving_usd > best.usd_per_hour * job.cold_start_hours


def _is_same(offer: Offer, other: Offer) -> bool:
    return offer.mode is other.mode and offer.zone == other.zone


def _best_first(state: _State) -> tuple[float, float]:
    # On-demand's utility ignores egress, so it ties across regions of one price.
    return -state.utility, state.offer.egress_usd if state.offer else 0.0


def _choice(state: _State, current: _State, value_per_hour: float) -> Choice:
    gain_per_hour = state.utility - current.utility
    if state.offer is None:
        reason = f"progress is worth only ${value_per_hour:.2f}/h now, so waiting is cheaper"
    elif math.isinf(gain_per_hour):
        reason = "the best offer with capacity"
    elif current.offer is None:
        reason = f"progress is worth ${value_per_hour:.2f}/h, so it nets ${gain_per_hour:.2f}/h"
    else:
        reason = f"saves ${gain_per_hour:.2f}/h"
    lifetime_hours = None if math.isinf(state.lifetime_hours) else state.lifetime_hours
    return Choice(state.offer, reason, state.utility, lifetime_hours)
