"""This module works out how a job's way of saving limits its changes of machine.

Most jobs save every so many steps, and not when they are asked. Their work counts only at those
saves, so a spot machine is of use only if it reaches one, and is best left just after one.
"""

from __future__ import annotations

import math

from airflow_skynomad.policy.model import Job, Mode, Running, Situation
from airflow_skynomad.policy.rules import longest_work_hours, room_hours

OVERDUE_SHARE = 0.5
"""An overdue save is expected after a further wait of this share of the time it is overdue."""
USUAL_INTERVAL_HOURS = 1.0
USUAL_INTERVAL_SHARE = 0.125
"""Until a job has saved, its save interval is taken as an hour, or this share of its work if that
is less.
"""
FRESH_SAVE_STEPS = 2
"""The number of loop steps after a save during which leaving the machine loses little work."""


def follows_requests(job: Job) -> bool:
    """Return whether the job has been seen to save when it is asked to."""
    return job.save_hours is not None


def is_interval_known(situation: Situation) -> bool:
    """Return whether the job's save interval was measured or given, and the job has kept to it."""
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
    """Return the work that a new machine is expected to do before its first save.

    This is `least_interval_hours`, plus an allowance if a save is overdue or none has come yet.
    """
    hours = least_interval_hours(situation)
    overdue_hours = max(0.0, hours - situation.job.save_interval_hours)
    return min(hours + OVERDUE_SHARE * overdue_hours, longest_work_hours(situation))


def expected_interval_hours(situation: Situation) -> float:
    """Return the expected work between two saves, with a default for a job that has made none."""
    job, hours = situation.job, first_save_hours(situation)
    if job.save_interval_hours or follows_requests(job):
        return hours
    return max(hours, usual_interval_hours(job.work_hours))


def usual_interval_hours(work_hours: float) -> float:
    """Return the save interval that is assumed for a job of this length if none is known."""
    return min(USUAL_INTERVAL_HOURS, USUAL_INTERVAL_SHARE * work_hours)


def room_at_first_save_hours(situation: Situation, speed: float) -> float:
    """Return the time to spare at the job's first save on a spot machine launched now.

    If this is below zero, the safety net would end the machine before it had saved.
    """
    hours = situation.job.cold_start_hours + first_save_hours(situation) / speed
    return room_hours(situation) - hours


def has_time_to_save(situation: Situation, speed: float) -> bool:
    """Return whether a spot machine launched now could save before the safety net ends it.

    A job that is on on-demand needs time for a whole save interval, even if less work is left.
    """
    job, running = situation.job, situation.running
    if running and running.offer.mode is Mode.ON_DEMAND and not follows_requests(job):
        hours = job.cold_start_hours + job.save_interval_hours / speed
        if room_hours(situation) < hours:
            return False
    return room_at_first_save_hours(situation, speed) >= 0


def saves_when_left(job: Job) -> bool:
    """Return whether the job is expected to save on SIGTERM.

    Until that has been observed, a job that saves on request is assumed to.
    """
    return follows_requests(job) if job.saves_on_stop is None else job.saves_on_stop


def leaving_loss_hours(situation: Situation) -> float:
    """Return the hours of work that the job loses if it leaves its machine now."""
    job, unsaved_hours = situation.job, situation.progress_hours - situation.saved_hours
    return min(unsaved_hours, job.save_hours or 0.0) if saves_when_left(job) else unsaved_hours


def free_to_leave_hours(job: Job, running: Running) -> float:
    """Return for how much longer the job can leave its machine without losing much work.

    A negative result means that it should wait for its next save.
    """
    if saves_when_left(job):
        return math.inf
    return FRESH_SAVE_STEPS * job.step_hours - running.since_save_hours
