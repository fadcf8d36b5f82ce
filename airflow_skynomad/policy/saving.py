"""How often a job should save, given what a save costs and what a preemption would take."""

from __future__ import annotations

import math

from airflow_skynomad.policy.lifetimes import virtual_age_hours
from airflow_skynomad.policy.model import Job, Mode, Situation, Zone
from airflow_skynomad.policy.outlook import Outlook, outlooks
from airflow_skynomad.policy.rules import reserve_hours, slack_hours

ON_DEMAND_HOURS = 2.0
"""On-demand is not preempted. It saves only so that the job stays free to move."""
SENIORITY = 0.5
"""Most short lives end very young, so each hour that capacity lasts promises this much more."""


def save_interval_hours(situation: Situation, save_hours: float) -> float:
    """The work to do between two saves on the running machine. Infinite for no more saves."""
    assert situation.running
    job, offer = situation.job, situation.running.offer
    unsaved_hours = situation.progress_hours - situation.saved_hours
    # How much may go unsaved before the safety net takes the job away.
    room_hours = slack_hours(situation) + unsaved_hours - reserve_hours(job) - save_hours
    if offer.mode is Mode.ON_DEMAND:
        # Each save takes from the slack, so they stop while there is still some to spare.
        free_hours = room_hours - job.cold_start_hours
        if free_hours <= 8 * save_hours:
            return math.inf
        return min(ON_DEMAND_HOURS, 0.75 * free_hours)
    best_hours = _youngs_interval(save_hours, _lifetime_hours(situation, offer.zone))
    return max(2 * save_hours, min(best_hours, room_hours - job.step_hours))


def lost_hours(job: Job, outlook: Outlook) -> float:
    """The work that a preemption in a zone would take: half of that between two saves there."""
    if job.save_hours is None:
        return job.save_interval_hours / 2
    return _youngs_interval(job.save_hours, outlook.hours / outlook.outages) / 2


def _youngs_interval(save_hours: float, lifetime_hours: float) -> float:
    """That at which the time spent saving equals the work expected to be lost."""
    return math.sqrt(2 * save_hours * lifetime_hours)


def _lifetime_hours(situation: Situation, zone: Zone) -> float:
    """One over the present rate of preemption."""
    if not (outlook := outlooks(situation, 0.0)[0].get(zone)):
        return math.inf
    age_hours = virtual_age_hours(situation.history.get(zone, ()), situation.now_hours)
    return outlook.hours / outlook.outages + SENIORITY * age_hours
