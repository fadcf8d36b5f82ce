"""Decides when to use a reservation or a cloud's queue. Policies are offered neither."""

from __future__ import annotations

import math
from collections.abc import Sequence

from airflow_skynomad.policy.model import Decision, Offer, Situation
from airflow_skynomad.policy.planner.conditions import Conditions
from airflow_skynomad.policy.rules import (
    LEAST_GAIN_HOURS,
    fallbacks,
    has_room_to_launch,
    is_dependable,
    launch_room_hours,
    longest_work_hours,
    slack_at,
)
from airflow_skynomad.policy.saves import has_time_to_save, leaving_loss_hours


def worth_taking(
    offers: Sequence[Offer], decision: Decision, seen: Situation, stay_hours: float = math.inf
) -> list[Offer]:
    """Return the reservation or queue offers that should be tried before the decision's choices.

    `stay_hours` is how long their machines are expected to last.
    """
    if not offers:
        return []
    if has_room_to_launch(seen):
        if decision.safety_net:  # Its machine is left only for one that it would not take away.
            offers = [offer for offer in offers if _will_last(offer, seen)]
        return [o for o in offers if _saves_money(o, seen, stay_hours) and _is_timely(o, seen)]
    first = next((choice.offer for choice in decision.attempts if choice.offer), None)
    if not (decision.safety_net and first):
        return []
    return [offer for offer in offers if _is_as_safe_as(offer, first, seen)]


def worth_queueing_for(
    queues: Sequence[Offer],
    decision: Decision,
    seen: Situation,
    known: Conditions,
    stay_hours: float = math.inf,
) -> list[Offer]:
    """Return the queues whose machine the job would take at this moment, best first."""
    offers = worth_taking(queues, decision, seen, stay_hours)
    if seen.running or not offers:
        return offers
    # An idle job keeps a place that it has. It joins a queue if it would pay as much for another
    # machine now, or if it could otherwise run out of slack and need on-demand.
    if known.queued_pool or launch_room_hours(seen) < known.queue_hours:
        return offers
    tried = [choice.offer.usd_per_work_hour for choice in decision.attempts if choice.offer]
    most_usd = max([min(offer.usd_per_work_hour for offer in seen.offers), *tried])
    return [offer for offer in offers if offer.usd_per_work_hour <= most_usd]


def _is_timely(offer: Offer, seen: Situation) -> bool:
    """Return whether the offer lasts until the job ends, or leaves time to reach a save."""
    if _will_last(offer, seen) or not fallbacks(seen):
        return True
    return has_time_to_save(seen, offer.speed)


def _will_last(offer: Offer, seen: Situation) -> bool:
    return is_dependable(
        offer, longest_work_hours(seen), seen.now_hours + seen.job.cold_start_hours
    )


def _is_as_safe_as(offer: Offer, fallback: Offer, seen: Situation) -> bool:
    job = seen.job
    is_in_time = slack_at(offer.speed, seen) >= job.recovery_hours + job.cold_start_hours
    return _will_last(offer, seen) and (is_in_time or offer.speed >= fallback.speed)


def _saves_money(offer: Offer, seen: Situation, stay_hours: float) -> bool:
    assert offer.capacity
    job, running = seen.job, seen.running
    hours = min(stay_hours, offer.leave_by_hours - seen.now_hours) - job.cold_start_hours
    left_hours = job.work_hours - seen.progress_hours
    work_hours = min(left_hours, hours * offer.speed)
    if running:
        other, least_usd = running.offer, LEAST_GAIN_HOURS * running.offer.usd_per_hour
        least_usd += other.usd_per_work_hour * (job.cold_start_hours + leaving_loss_hours(seen))
    else:  # A queue competes with what the job would fall back on.
        on_demand = fallbacks(seen)[:1] if offer.capacity.queues else []
        if offer.capacity.queues and not on_demand:
            return True
        other = min(on_demand or seen.offers, key=lambda each: each.usd_per_work_hour)
        least_usd = 0.0
    if work_hours < left_hours:  # The job must come back.
        least_usd += other.usd_per_hour * job.cold_start_hours + offer.egress_usd
    saved_usd = (other.usd_per_work_hour - offer.usd_per_work_hour) * work_hours + other.egress_usd
    start_usd = offer.egress_usd + offer.usd_per_hour * job.cold_start_hours
    return hours > 0 and saved_usd - start_usd > least_usd
