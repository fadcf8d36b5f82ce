"""This module logs what deadline is guaranteed, and what keeps the job from using spot."""

from __future__ import annotations

from dataclasses import replace

from airflow_skynomad.durations import format_duration
from airflow_skynomad.policy.model import Mode, Situation
from airflow_skynomad.policy.planner.plan import Plan
from airflow_skynomad.policy.rules import (
    fallback_cost_usd,
    fallbacks,
    launch_room_hours,
    longest_work_hours,
    room_hours,
    slack_at,
    spot_offers,
)
from airflow_skynomad.policy.saves import (
    is_interval_known,
    least_interval_hours,
    room_at_first_save_hours,
)
from airflow_skynomad.scheduler.report.task_log import log, usd
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.progress import progress

LEAST_USEFUL_SHARE = 0.1
"""A job with less than this share of its work left gets no advice on using spot."""
_ROUNDING_HOURS = 1e-6


class Guarantees:
    """This reads each plan, and logs each warning or piece of advice once."""

    def __init__(self, state: JobState) -> None:
        self._state = state
        self._has_warned_of_policy = self._has_checked_budget = False
        # Advice on spot is of no use to one who has asked for none.
        self._has_advised = state.spec.policy == "on-demand"

    def announce(self, seen: Situation) -> None:
        """Log how much work the deadline is guaranteed for. Call it once the margins are set."""
        if text := describe_margin(self._state, seen):
            is_short = seen.job.uncovered_hours or _why_no_guarantee(self._state, seen)
            (log.warning if is_short else log.info)("%s", text)

    def watch(self, plan: Plan) -> None:
        """Warn of a low budget or an ignored deadline, and advise on how to use spot."""
        if not self._has_checked_budget:
            self._has_checked_budget = True
            # A reservation is already paid for, and a job that has a machine was warned before it.
            is_paid = any(choice.offer and choice.offer.capacity for choice in plan.wanted)
            is_paid |= bool(plan.cluster_wait_hours)
            is_due = not (is_paid or self._state.journal.current)
            if is_due and (text := _budget_warning(self._state, plan.situation)):
                log.warning("%s", text)
        if plan.is_deadline_ignored and not self._has_warned_of_policy:
            self._has_warned_of_policy = True
            log.warning(
                "The deadline needs an on-demand machine now, and policy=%r does not ask for one, "
                "so the deadline is no longer guaranteed. A policy keeps the guarantee by "
                "returning forced_decision(situation) when that is not None.",
                self._state.spec.policy,
            )
        running = plan.situation.running
        if self._has_advised or not running or running.offer.mode is Mode.SPOT:
            return
        if not running.offer.capacity and (advice := _way_to_spot(self._state, plan.situation)):
            self._has_advised = True
            log.info("%s", advice)


def _budget_warning(state: JobState, seen: Situation) -> str | None:
    """Return a warning if `max_cost_usd` is too low even for the cheapest offer, else None."""
    limit, spent_usd = state.spec.max_cost_usd, state.journal.spent_usd
    if limit is None or not seen.offers:
        return None
    offer = min(seen.offers, key=lambda offer: fallback_cost_usd(offer, seen))
    needed_usd = fallback_cost_usd(offer, seen)
    if spent_usd + needed_usd <= limit:
        return None
    spent = f", on top of the {usd(spent_usd)} spent so far" if spent_usd else ""
    needed = usd(needed_usd) if needed_usd >= 0.1 else f"${needed_usd:.2g}"
    return (
        f"max_cost_usd={limit:g} is too low for the job to finish: the cheapest offer, "
        f"{offer.mode.value} in {offer.zone.name}, needs about {needed}{spent}. The job will be "
        "stopped at the limit, unless it is shorter than its work says. Raise max_cost_usd."
    )


def _why_no_guarantee(state: JobState, seen: Situation) -> str | None:
    """Return why on-demand cannot finish the job in time even from the start, or None."""
    if not (speeds := [offer.speed for offer in fallbacks(seen)]):
        if seen.offers[0].capacity:
            return "it depends on the cluster's queue, as the job has no cloud to rent from"
        return "no on-demand machine is on offer"
    exact = replace(seen, job=replace(seen.job, overrun_hours=0.0))
    short_hours = seen.job.cold_start_hours - slack_at(max(speeds), exact)
    if short_hours <= _ROUNDING_HOURS:
        return None
    return f"the work and one cold start take {_length(state, short_hours)} more than is left"


def describe_margin(state: JobState, seen: Situation) -> str | None:
    """Return a sentence on what is guaranteed, or None if `work` is exact and fits."""
    if why := _why_no_guarantee(state, seen):
        return f"The deadline has no guarantee: {why}."
    job = seen.job
    work, hours = progress(state.journal), job.work_hours + job.overrun_hours
    promise = f"The deadline is guaranteed for up to {_length(state, hours)} of work"
    whole_hours = state.span_hours(work.estimate_seconds + work.error_seconds)
    error, whole = f"work_error={state.spec.work_error:g}", _length(state, whole_hours)
    if job.uncovered_hours:
        return f"The window is too short for all of {error}. {promise}, not {whole}."
    if whole_hours - hours > 1e-9:
        return (
            f"{promise} under any preemption. The window is tight, so unsaved work shares the time "
            f"for {error}: a job of up to {whole} can be late only by losing such work."
        )
    return f"{promise}." if job.overrun_hours else None


def _way_to_spot(state: JobState, seen: Situation) -> str | None:
    """Return advice on using spot if the job saves too seldom for its slack, else None."""
    job, spot = seen.job, spot_offers(seen)
    if not spot or job.work_hours - seen.progress_hours < LEAST_USEFUL_SHARE * job.work_hours:
        return None
    interval_hours = least_interval_hours(seen)
    # Each save restores the slack, so judge it as if the job had just saved.
    saved = replace(seen, saved_hours=seen.progress_hours)
    speed, launch_hours = max(offer.speed for offer in spot), launch_room_hours(saved)
    short_hours = -min(launch_hours, room_at_first_save_hours(saved, speed))
    if short_hours <= 0 or interval_hours <= job.step_hours:
        return None
    if interval_hours >= longest_work_hours(saved) and not seen.saved_hours:
        habit = "makes no save before it ends"
    elif is_interval_known(seen):
        habit = f"saves every {_length(state, interval_hours)}"
    else:
        habit = f"has gone {_length(state, interval_hours)} without a save"
    later = f"deadline {_length(state, short_hours)} later"
    fitting_hours = room_hours(saved) - job.cold_start_hours
    has_room = launch_hours >= 0 and fitting_hours > job.step_hours
    fitting = _length(state, fitting_hours * speed)
    way = f"A save every {fitting}, or a {later}," if has_room else f"A {later}"
    return (
        f"Spot is ruled out for now: the job {habit}, and the deadline leaves no time to lose that "
        f"much. {way} would leave the time."
    )


def _length(state: JobState, hours: float) -> str:
    return format_duration(max(0.0, hours) / state.span_hours(1.0))
