"""The limit on the bill: trying spot may lose at most a tenth of the price of on-demand.

At any moment the job could finish on on-demand from its checkpoint. What that would leave of the
limit is its *headroom*. Saved work on spot adds to it, and cold starts, egress and lost work take
from it. A spot launch *stakes* all that it can cost before its first save, and is allowed only
while the headroom covers that.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from airflow_skynomad.policy.model import Offer, Situation
from airflow_skynomad.policy.rules import fallbacks, unsaved_work_hours
from airflow_skynomad.policy.saves import is_interval_known, least_interval_hours

MOST_LOSS_SHARE = 0.1
UNKNOWN_STAKE_SHARE = 0.5
"""A launch whose stake is not known, or could never be covered, needs this share of that loss."""
NOTICE_STEPS = 2
"""A save can be missed by a step of the loop, and a loss can be billed for another."""


def _baseline_offer(situation: Situation, ranked: Sequence[Offer]) -> Offer:
    """Return the job's first fallback as it was, unless the deadline now needs another speed."""
    if baseline := situation.baseline:
        for offer in ranked:
            if offer.zone == baseline.zone and offer.speed == ranked[0].speed:
                return replace(offer, egress_usd=baseline.egress_usd)
    return ranked[0]


def _run_usd(situation: Situation, offer: Offer, work_hours: float) -> float:
    hours = situation.job.cold_start_hours + work_hours / offer.speed
    return offer.egress_usd + offer.usd_per_hour * hours


def affordable(situation: Situation, spot: Sequence[Offer]) -> list[Offer]:
    """Return those of the spot offers that the job can lose and still keep within the limit."""
    job, ranked = situation.job, fallbacks(situation)
    if not (ranked and spot):
        return list(spot)
    least_hours = job.least_work_hours or job.work_hours
    baseline = _baseline_offer(situation, ranked)
    most_loss_usd = MOST_LOSS_SHARE * _run_usd(situation, baseline, least_hours)
    longest_hours = job.work_hours + job.overrun_hours + job.shared_hours + job.uncovered_hours
    headroom_usd = -situation.spent_usd + min(
        (1 + MOST_LOSS_SHARE) * _run_usd(situation, baseline, hours)
        - _run_usd(situation, ranked[0], hours - situation.saved_hours)
        for hours in (least_hours, longest_hours)
    )
    stakes = _stakes_usd(situation, spot, ranked)
    unknown_usd = UNKNOWN_STAKE_SHARE * most_loss_usd
    if min(stakes) > most_loss_usd:
        # No policy could both use spot and be sure of the limit, and spot is much the better bet.
        return list(spot) if headroom_usd >= unknown_usd else []
    floor_usd = 0.0 if is_interval_known(situation) else unknown_usd
    return [o for o, usd in zip(spot, stakes, strict=True) if max(usd, floor_usd) <= headroom_usd]


def _stakes_usd(
    situation: Situation, spot: Sequence[Offer], on_demand: Sequence[Offer]
) -> list[float]:
    job, best, work_hours = situation.job, on_demand[0], least_interval_hours(situation)
    # From another region, the job pays either to come back or for the dearer on-demand there.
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
