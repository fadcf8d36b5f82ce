"""This module limits what trying spot may lose to a tenth of the job's on-demand price.

The bill may therefore reach 110% of that price. The job's *headroom* is this limit, less what it
has spent, less the cost of finishing on on-demand from its checkpoint. Work that is saved on spot
adds to the headroom, and cold starts, egress and lost work take from it. The *stake* of a spot
launch is the most that it can cost before its first save. A launch is allowed only while the
headroom covers its stake.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from airflow_skynomad.policy.model import Offer, Situation
from airflow_skynomad.policy.rules import fallbacks, unsaved_work_hours
from airflow_skynomad.policy.saves import is_interval_known, least_interval_hours

MOST_LOSS_SHARE = 0.1
"""The most that trying spot may lose, as a share of the job's on-demand price."""
UNKNOWN_STAKE_SHARE = 0.5
"""A launch whose cost at risk is unknown or too large needs this share of the allowed loss."""
NOTICE_STEPS = 2
"""A spot launch risks this many billed loop steps: one to notice a save, and one a loss."""


def _baseline_offer(situation: Situation, ranked: Sequence[Offer]) -> Offer:
    """Return the on-demand offer against which the limit is measured.

    That is the best one at the job's start, unless the deadline now needs another speed.
    """
    if baseline := situation.baseline:
        for offer in ranked:
            if offer.zone == baseline.zone and offer.speed == ranked[0].speed:
                return replace(offer, egress_usd=baseline.egress_usd)
    return ranked[0]


def _run_usd(situation: Situation, offer: Offer, work_hours: float) -> float:
    hours = situation.job.cold_start_hours + work_hours / offer.speed
    return offer.egress_usd + offer.usd_per_hour * hours


def loss_budget_usd(situation: Situation, ranked: Sequence[Offer]) -> tuple[float, float]:
    """Return the most that the job may lose by trying spot, and how much of that is left."""
    job = situation.job
    least_hours = job.least_work_hours or job.work_hours
    baseline = _baseline_offer(situation, ranked)
    most_loss_usd = MOST_LOSS_SHARE * _run_usd(situation, baseline, least_hours)
    longest_hours = job.work_hours + job.overrun_hours + job.shared_hours + job.uncovered_hours
    headroom_usd = -situation.spent_usd + min(
        (1 + MOST_LOSS_SHARE) * _run_usd(situation, baseline, hours)
        - _run_usd(situation, ranked[0], hours - situation.saved_hours)
        for hours in (least_hours, longest_hours)
    )
    return most_loss_usd, headroom_usd


def affordable(situation: Situation, spot: Sequence[Offer]) -> list[Offer]:
    """Return the spot offers that could be preempted without taking the bill past its limit."""
    ranked = fallbacks(situation)
    if not (ranked and spot):
        return list(spot)
    most_loss_usd, headroom_usd = loss_budget_usd(situation, ranked)
    stakes = _stakes_usd(situation, spot, ranked)
    unknown_usd = UNKNOWN_STAKE_SHARE * most_loss_usd
    if min(stakes) > most_loss_usd:
        # Every stake exceeds the whole allowed loss, so no policy could both use spot and be sure
        # of the limit. Spot is still much cheaper on average, so it is allowed while headroom
        # lasts.
        return list(spot) if headroom_usd >= unknown_usd else []
    floor_usd = 0.0 if is_interval_known(situation) else unknown_usd
    return [o for o, usd in zip(spot, stakes, strict=True) if max(usd, floor_usd) <= headroom_usd]


def _stakes_usd(
    situation: Situation, spot: Sequence[Offer], on_demand: Sequence[Offer]
) -> list[float]:
    """Return, for each spot offer, the most that a launch can cost before its first save."""
    job, best, work_hours = situation.job, on_demand[0], least_interval_hours(situation)
    # A job that falls back from another region pays either to move back or for the dearer on-demand
    # machine there.
    return_usd: dict[object, float] = {}
    for offer in on_demand:
        dearer_usd = offer.usd_per_work_hour - best.usd_per_work_hour
        usd = max(0.0, dearer_usd) * unsaved_work_hours(situation)
        return_usd.setdefault(offer.zone.region, min(usd, job.move_usd))
    idle_hours = job.cold_start_hours + NOTICE_STEPS * job.step_hours
    return [
        offer.usd_per_hour * (idle_hours + work_hours / offer.speed)
        + offer.egress_usd
        + return_usd.get(offer.zone.region, job.move_usd)
        for offer in spot
    ]
