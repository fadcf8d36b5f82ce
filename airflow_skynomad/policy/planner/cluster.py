"""Decides when to hold a place in a cluster's queue, and how long to wait there before renting.

*Room* is the time that a job can still lose before the safety net moves it to on-demand. An hour of
waiting for a full cluster costs no money, but it uses an hour of room. A job that waited until it
had no room left would have to finish on on-demand, and could never come back. So it waits only with
the room that spot does not need, and then rents. Work on a rented machine uses no room, so the job
keeps its place in the queue meanwhile, and returns when it is admitted.
"""

from __future__ import annotations

from dataclasses import replace

from airflow_skynomad.policy.forecast.limit import loss_budget_usd
from airflow_skynomad.policy.model import Decision, Offer, Situation
from airflow_skynomad.policy.planner.capacity import worth_queueing_for
from airflow_skynomad.policy.planner.conditions import Conditions
from airflow_skynomad.policy.rules import (
    fallbacks,
    launch_room_hours,
    longest_work_hours,
    unsaved_work_hours,
)
from airflow_skynomad.policy.saves import (
    expected_interval_hours,
    follows_requests,
    room_at_first_save_hours,
)

SPOT_ROOM_SHARE = 0.2
SPOT_ROOM_RESTARTS = 2.0
"""We leave spot time for this many restarts, plus `SPOT_ROOM_SHARE` of the work that is left."""
ADMISSION_STEPS = 2
"""A job waits for starting pods only while it has this many steps of the loop to spare."""


def is_worth_a_place(offer: Offer, decision: Decision, seen: Situation, known: Conditions) -> bool:
    """Return whether the job should have a request in the cluster's queue now."""
    if seen.running is None and not fallbacks(seen):  # There is no guarantee to put at risk.
        return True
    if decision.safety_net:
        return False
    if offer.pool == known.queued_pool and not known.turn_reason:
        # The place is kept for a move that would pay just after a save, which may come in time.
        seen = replace(seen, saved_hours=seen.progress_hours)
    if seen.running and not _can_risk_an_eviction(offer, seen):
        return False
    return bool(worth_queueing_for([offer], decision, seen, known, known.cluster_stay_hours))


def wait_hours(offer: Offer, seen: Situation, known: Conditions) -> float:
    """Return how much longer an idle job should wait for the cluster instead of renting."""
    job, rent_usd = seen.job, min(each.usd_per_work_hour for each in seen.offers)
    saving_share = 1 - offer.usd_per_work_hour / rent_usd
    spot_hours = SPOT_ROOM_SHARE * unsaved_work_hours(seen) + _restarts_hours(seen)
    if not (job.save_interval_hours or follows_requests(job)):
        # The job may never save, and then spot is of use only with time to lose all of its work.
        spot_hours += longest_work_hours(seen)
    # The less the cluster saves, the less time is worth spending on it.
    hours = launch_room_hours(seen) - spot_hours / saving_share if saving_share > 0 else 0.0
    if known.is_queue_blocked:
        return hours
    room_hours = min(launch_room_hours(seen), room_at_first_save_hours(seen, offer.speed))
    return max(hours, room_hours - ADMISSION_STEPS * job.step_hours)


def _can_risk_an_eviction(offer: Offer, seen: Situation) -> bool:
    """Return whether the job can afford to move to the cluster and be evicted at once.

    That must neither use the time that a tight window keeps for an overrun, nor take the bill past
    its limit by throwing away work that was paid for.
    """
    job, ranked = seen.job, fallbacks(seen)
    if (job.shared_hours or job.uncovered_hours) and launch_room_hours(seen) < _restarts_hours(
        seen
    ):
        return False
    stake_usd = offer.egress_usd + job.move_usd + offer.usd_per_hour * job.cold_start_hours
    return not ranked or stake_usd <= loss_budget_usd(seen, ranked)[1]


def _restarts_hours(seen: Situation) -> float:
    return SPOT_ROOM_RESTARTS * (seen.job.cold_start_hours + expected_interval_hours(seen))
