"""How often a job should save, and what saving and losing work cost it."""

from __future__ import annotations

import math

from airflow_skynomad.policy.forecast.outlook import Forecasts
from airflow_skynomad.policy.model import Mode, Situation
from airflow_skynomad.policy.rules import room_hours
from airflow_skynomad.policy.saves import expected_interval_hours, saves_when_left

ON_DEMAND_HOURS = 2.0
"""On-demand is not preempted. It saves only so that the job stays free to move."""
YOUTH = 0.6
"""Most short lives end very young, so a new machine saves as if its zone's were this long."""
WASTE = 1.5
"""What saves and lost work take, against their least if lifetimes were known and even."""


def save_interval_hours(situation: Situation, save_hours: float) -> float:
    """The work to do between two saves on the running machine. Infinite for no more saves."""
    assert situation.running
    job, offer = situation.job, situation.running.offer
    unsaved_hours = situation.progress_hours - situation.saved_hours
    # How much may go unsaved before the safety net takes the job away.
    most_hours = room_hours(situation) + unsaved_hours - save_hours
    if offer.mode is Mode.ON_DEMAND:
        # Each save takes from the slack, so they stop while there is still some to spare.
        free_hours = most_hours - job.cold_start_hours
        if free_hours <= 8 * save_hours:
            return math.inf
        return min(ON_DEMAND_HOURS, 0.75 * free_hours)
    outlook = Forecasts(situation).outlook(offer)
    best_hours = _youngs_interval(save_hours, (YOUTH * outlook.life_hours + outlook.age_hours) / 2)
    # With no room at all, on-demand is not to be had, and more saves would only make it later.
    if most_hours >= 0:
        best_hours = min(best_hours, most_hours - job.step_hours)
    return max(2 * save_hours, best_hours)


def waste(save_hours: float, life_hours: float) -> float:
    """Return the time that requested saves and preemptions take for each hour of kept work."""
    return WASTE * _youngs_interval(save_hours, life_hours) / life_hours


def kept_hours(situation: Situation, life_hours: float) -> float:
    """Return the room that spot takes to reach a checkpoint, less what leaving would give back."""
    job, unsaved_hours = situation.job, situation.progress_hours - situation.saved_hours
    if job.save_hours is None:
        hours = max(0.0, expected_interval_hours(situation) - job.shared_hours)
        return hours - (unsaved_hours if saves_when_left(job) else 0.0)
    return _youngs_interval(job.save_hours, life_hours) - unsaved_hours


def _youngs_interval(save_hours: float, life_hours: float) -> float:
    """That at which the time spent saving equals the work expected to be lost."""
    return math.sqrt(2 * save_hours * life_hours)
