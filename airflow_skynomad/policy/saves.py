"""What the job's own way of saving means for a change of machine.

Most jobs save every so many steps, and not when they are asked. Their work counts only at those
saves, so a spot machine is of use only if it reaches one, and is best left just after one.
"""

from __future__ import annotations

import math

from airflow_skynomad.policy.model import Job, Mode, Running, Situation
from airflow_skynomad.policy.rules import longest_work_hours, room_hours

OVERDUE_SHARE = 0.5
"""A save that is overdue is expected to come after this share of that time again."""
USUAL_INTERVAL_HOURS = 1.0
USUAL_INTERVAL_SHARE = 0.125
"""Until a job has saved, its interval is taken as an hour, or as this share of a shorter job."""
FRESH_SAVE_STEPS = 2
"""For this many steps of the loop after a save, leaving the machine loses little."""


def follows_requests(job: Job) -> bool:
    return job.save_hours is not None


def is_interval_known(situation: Situation) -> bool:
    """Return whether the job's interval has been measured or given, and it has kept to that."""
    job, unsaved_hours = situation.job, situation.longest_unsaved_hours
    return job.save_interval_hours > 0 and unsaved_hours <= job.save_interval_hours + job.step_hours


def least_interval_hours(situation: Situation) -> float:
    """Return the work that a new machine is known to need before it saves or finishes the job."""
    job = situation.job
    if follows_requests(job):
        return 0.0
    hours = max(job.save_interval_hours, situation.longest_unsaved_hours)
    return min(hours, longest_work_hours(situation))


def first_save_hours(situation: Situation) -> float:
    """Return `least_interval_hours`, with more for a save that is overdue or has never come."""
    hours = least_interval_hours(situation)
    overdue_hours = max(0.0, hours - situation.job.save_interval_hours)
    return min(hours + OVERDUE_SHARE * overdue_hours, longest_work_hours(situation))


def expected_interval_hours(situation: Situation) -> float:
    """Return `first_save_hours`, or a usual interval for a job that has not shown its own."""
    job, hours = situation.job, first_save_hours(situation)
    if job.save_interval_hours or follows_requests(job):
        return hours
    return max(hours, usual_interval_hours(job.work_hours))


def usual_interval_hours(work_hours: float) -> float:
    """Return the interval that is assumed for a job of this length, if nothing else is known."""
    return min(USUAL_INTERVAL_HOURS, USUAL_INTERVAL_SHARE * work_hours)


def room_at_first_save_hours(situation: Situation, speed: float) -> float:
    """Return the room that a spot machine of this speed, launched now, would have at its save.

    Where this is below zero, the safety net would take the machine away before it had saved.
    """
    hours = situation.job.cold_start_hours + first_save_hours(situation) / speed
    return room_hours(situation) - hours


def has_time_to_save(situation: Situation, speed: float) -> bool:
    """Return whether a spot machine of this speed, launched now, could reach a save.

    A job that is on on-demand for want of that time stays there, even for its last stretch.
    """
    job, running = situation.job, situation.running
    if running and running.offer.mode is Mode.ON_DEMAND and not follows_requests(job):
        hours = job.cold_start_hours + job.save_interval_hours / speed
        if room_hours(situation) < hours:
            return False
    return room_at_first_save_hours(situation, speed) >= 0


def saves_when_left(job: Job) -> bool:
    """A job that follows requests is taken to save on SIGTERM too, until it is seen not to."""
    return follows_requests(job) if job.saves_on_stop is None else job.saves_on_stop


def leaving_loss_hours(situation: Situation) -> float:
    """Return the work that it costs to leave the running machine now."""
    job, unsaved_hours = situation.job, situation.progress_hours - situation.saved_hours
    return min(unsaved_hours, job.save_hours or 0.0) if saves_when_left(job) else unsaved_hours


def free_to_leave_hours(job: Job, running: Running) -> float:
    """Return for how much longer the machine can be left at little loss. Below zero, not now."""
    if saves_when_left(job):
        return math.inf
    return FRESH_SAVE_STEPS * job.step_hours - running.since_save_hours
