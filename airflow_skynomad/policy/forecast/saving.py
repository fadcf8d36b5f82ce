"""This module decides how often a job should save, and estimates what saves and lost work cost."""

from __future__ import annotations

import math

from airflow_skynomad.policy.forecast.outlook import Forecasts
from airflow_skynomad.policy.model import Mode, Situation
from airflow_skynomad.policy.rules import room_hours
from airflow_skynomad.policy.saves import expected_interval_hours, saves_when_left

ON_DEMAND_SAVE_INTERVAL_HOURS = 2.0
"""The longest time between saves on on-demand, where a job saves only to stay free to move."""
NEW_MACHINE_LIFETIME_SHARE = 0.6
"""The share of its zone's usual lifetime that a new machine's save interval is planned for.

It is below 1 because most short lives end very early.
"""
SAVE_OVERHEAD_FACTOR = 1.5
"""We multiply the time that Young's formula gives for saves and lost work by this factor."""


def save_interval_hours(situation: Situation, save_hours: float) -> float:
    """Return the work to do between two saves on the running machine, or infinity for no more."""
    assert situation.running
    job, offer = situation.job, situation.running.offer
    unsaved_hours = situation.progress_hours - situation.saved_hours
    # This much work may go unsaved before the safety net moves the job to on-demand.
    most_hours = room_hours(situation) + unsaved_hours - save_hours
    if offer.mode is Mode.ON_DEMAND:
        # Each save uses up slack, so saves stop while there is still some to spare.
        free_hours = most_hours - job.cold_start_hours
        if free_hours <= 8 * save_hours:
            return math.inf
        return min(ON_DEMAND_SAVE_INTERVAL_HOURS, 0.75 * free_hours)
    outlook = Forecasts(situation).outlook(offer)
    best_hours = _youngs_interval(
        save_hours, (NEW_MACHINE_LIFETIME_SHARE * outlook.life_hours + outlook.age_hours) / 2
    )
    # A job that is on spot with no spare time could get no on-demand. More saves only delay it.
    if most_hours >= 0:
        best_hours = min(best_hours, most_hours - job.step_hours)
    return max(2 * save_hours, best_hours)


def waste(save_hours: float, life_hours: float) -> float:
    """Return the hours that requested saves and lost work take for each hour of kept work."""
    return SAVE_OVERHEAD_FACTOR * _youngs_interval(save_hours, life_hours) / life_hours


def room_to_save_hours(situation: Situation, life_hours: float) -> float:
    """Return the time to set aside for a spot machine to reach its first checkpoint.

    Unsaved work that the job would save on leaving its machine is deducted.
    """
    job, unsaved_hours = situation.job, situation.progress_hours - situation.saved_hours
    if job.save_hours is None:
        hours = max(0.0, expected_interval_hours(situation) - job.shared_hours)
        return hours - (unsaved_hours if saves_when_left(job) else 0.0)
    return _youngs_interval(job.save_hours, life_hours) - unsaved_hours


def _youngs_interval(save_hours: float, life_hours: float) -> float:
    """Return Young's optimal save interval, at which saving takes as long as redoing lost work."""
    return math.sqrt(2 * save_hours * life_hours)
