"""This is the paper's cost model, which values progress and gives each offer a net utility."""

from __future__ import annotations

import math

from airflow_skynomad.policy.model import Mode, Offer, Situation


def value_of_progress(situation: Situation) -> float:
    """Return the paper's V, the dollars that an hour of work is worth now.

    It equals the on-demand price when the job is on schedule, and rises as the job falls behind.
    """
    job, now_hours, progress_hours = situation.job, situation.now_hours, situation.progress_hours
    if now_hours >= job.deadline_hours:
        return math.inf
    deadline_pressure = (job.work_hours - progress_hours) / (job.deadline_hours - now_hours)
    if progress_hours > 0 and now_hours > 0:
        average_progress = progress_hours / now_hours
    else:
        average_progress = job.work_hours / job.deadline_hours
    return _anchor_usd_per_hour(situation) * deadline_pressure / average_progress


def utility(
    offer: Offer, lifetime_hours: float, value_per_hour: float, cold_start_hours: float
) -> float:
    """Return the net dollars per hour of running on `offer` until it is preempted.

    For on-demand, `lifetime_hours` is infinite.
    """
    if lifetime_hours <= 0:
        return -math.inf
    effectiveness = max(0.0, 1 - cold_start_hours / lifetime_hours)
    earned_per_hour = value_per_hour * offer.speed * effectiveness
    return earned_per_hour - offer.usd_per_hour - offer.egress_usd / lifetime_hours


def _anchor_usd_per_hour(situation: Situation) -> float:
    """Return the lowest on-demand price of an hour of work, or else the highest spot price."""
    on_demand = [o.usd_per_hour / o.speed for o in situation.offers if o.mode is Mode.ON_DEMAND]
    return min(on_demand) if on_demand else max(o.usd_per_hour / o.speed for o in situation.offers)
