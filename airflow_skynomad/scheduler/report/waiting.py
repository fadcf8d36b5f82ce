"""Says why a job has no machine, and how long it can go on without one."""

from __future__ import annotations

import math

from airflow_skynomad.policy.planner.plan import Plan
from airflow_skynomad.policy.rules import launch_room_hours
from airflow_skynomad.scheduler.report.task_log import Notices, log, usd, when
from airflow_skynomad.scheduler.state.job_state import JobState

_ZONES_NAMED = 3


def report_waiting(state: JobState, notices: Notices, plan: Plan) -> None:
    """Log the wait and note it for the page, once for each cause."""
    if not notices.is_new("waiting", f"{bool(plan.wanted)} {plan.reason}"):
        return
    reason = _why_refused(plan) if plan.wanted else plan.reason
    if (room_hours := launch_room_hours(plan.situation)) > 0:
        until = state.now() + room_hours / state.span_hours(1.0)
        reason += f". The deadline allows waiting until {when(until)}"
    log.info("Waiting: %s", reason)
    state.journal.timeline.wait(state.now(), reason)


def report_cluster_wait(
    state: JobState, notices: Notices, plan: Plan, waits_for: str | None
) -> None:
    """Log that the job waits for a full cluster, and later that it stops waiting."""
    if not (waits_for and plan.queue_for):
        return notices.forget("cluster")
    if not plan.cluster_wait_hours:
        text = "The job waits no longer for the cluster, but keeps its place in the queue"
        return notices.withdraw("cluster", text)
    if notices.is_new("cluster", "waiting"):
        reason = f"the cluster {plan.queue_for.zone.name} cannot run the job yet ({waits_for})"
        if plan.cluster_wait_hours < math.inf:
            until = state.now() + plan.cluster_wait_hours / state.span_hours(1.0)
            reason += f". If that lasts until {when(until)}, the job rents a machine"
        log.info("Waiting: %s", reason)
        state.journal.timeline.wait(state.now(), reason)
    return None


def _why_refused(plan: Plan) -> str:
    wanted = [choice.offer for choice in plan.wanted if choice.offer]
    zones = list(dict.fromkeys(offer.zone.name for offer in wanted))
    names = ", ".join(zones[:_ZONES_NAMED])
    if more := len(zones[_ZONES_NAMED:]):
        names += f" and {more} more"
    others = [offer for offer in plan.situation.offers if offer not in wanted]
    if plan.is_safety_net or not others:
        return f"no machine can be had in {names}"
    best = min(others, key=lambda offer: offer.usd_per_work_hour)
    return (
        f"no machine can be had in {names}, and the other offers cost too much to take yet, from "
        f"{usd(best.usd_per_hour)}/h for {best.mode.label} in {best.zone.name}"
    )
