"""Writes the text of a job's page: its headline and its list of events."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from airflow_skynomad.durations import format_duration
from airflow_skynomad.page.view import ENDED_TASK_STATES, Stint, View
from airflow_skynomad.scheduler.report.task_log import usd
from airflow_skynomad.scheduler.state.timeline import Fate, Turn

_LOSSES = {
    "preempted": ("Preempted in", "the cloud took the machine back"),
    "lost": ("Lost the machine in", "it hung or ended by itself, and the task log says more"),
}


@dataclass(frozen=True)
class Entry:
    """An `Entry` is one event in a job's history, with its cause."""

    kind: str
    at: float
    title: str
    cause: str
    turn: Turn | None = None
    """The decision and the offers that it considered, or None for any other event."""


def headline(view: View) -> str | None:
    """Return a sentence on where the job is and how far it has come, or None if it has ended."""
    state, stint = view.summary.state, view.stints[-1] if view.stints else None
    if view.summary.has_ended:
        return None
    if state in ("running", "starting") and stint:
        price = "" if stint.usd_per_hour is None else f" at {usd(stint.usd_per_hour)}/h"
        terms = "the cluster" if stint.terms == "cluster" else stint.terms or stint.mode.label
        place = f"{state.capitalize()} in {stint.zone} on {terms}{price}"
    elif state == "waiting":
        reasons = [wait.reason for wait in view.waits if wait.until is None]
        place = ": ".join(["Waiting for a machine", *reasons])
    else:
        place = "Leaving its machine" if state == "moving" else "Finishing"
    if not view.samples:
        return f"{place}."
    done, saved = view.samples[-1].done_seconds, view.samples[-1].saved_seconds
    if view.is_past_estimate:
        done_text, saved_text = format_duration(done), format_duration(saved)
        return f"{place}. It is past its estimate, with {done_text} done and {saved_text} saved."
    total = view.work_seconds
    return f"{place}. It is {done / total:.0%} done, and {saved / total:.0%} is checkpointed."


def about_the_task(view: View, task_state: str | None) -> str | None:
    """Return a warning if the task's state in Airflow disagrees with the job's, else None."""
    job = view.summary
    if job.state == "abandoned":
        return (
            f"The task's state is {task_state}, so nothing drives this job, and the figures below "
            "are the last ones known. Its machine may still be running: the command skynomad jobs "
            "shows it. It ends by itself when the job does, or at its hard limit."
        )
    if job.has_ended and task_state in (None, "up_for_retry"):
        return "The task is waiting to run again. This is its last try."
    if job.state == "succeeded" and task_state in ENDED_TASK_STATES and task_state != "success":
        return f"This job succeeded, but the task's state is {task_state}. Its log says why."
    return None


def entries(view: View) -> list[Entry]:
    """Return the decisions, losses, waits and failed tries, newest first."""
    found = [_decision(view, turn) for turn in view.turns]
    found += [entry for stint in view.stints for entry in _loss(view, stint)]
    for wait in view.waits:
        until = wait.until or (view.as_of if view.summary.has_ended else None)
        title = f"Waited {format_duration(until - wait.since)}" if until else "Waiting"
        found.append(Entry("wait", wait.since, title, wait.reason))
    found += [Entry("try", e.at, f"Try {e.number} stopped", e.reason) for e in view.failed_tries]
    return sorted(found, key=lambda entry: (entry.at, entry.kind != "loss"), reverse=True)


def _decision(view: View, turn: Turn) -> Entry:
    cause = turn.reason.removeprefix("safety net, as ") if turn.is_safety_net else turn.reason
    earlier = [stint.zone for stint in view.stints if stint.launched_at <= turn.at]
    if not (chosen := next((c for c in turn.candidates if c.fate is Fate.CHOSEN), None)):
        return Entry("turn", turn.at, " in ".join(["Paused", *earlier[-1:]]), cause, turn)
    # The last of the earlier machines is the one that this decision launched.
    before = earlier[-2] if earlier[1:] else chosen.zone
    action = "Launched in" if before == chosen.zone else f"Moved from {before} to"
    terms = f"{chosen.terms or chosen.mode.label} at {usd(chosen.usd_per_hour)}/h"
    return Entry("turn", turn.at, f"{action} {chosen.zone}, {terms}", cause, turn)


def _loss(view: View, stint: Stint) -> Iterator[Entry]:
    if stint.ending in _LOSSES:
        title, cause = _LOSSES[stint.ending]
        cause = cause.replace("the cloud", "the cluster") if stint.terms == "cluster" else cause
        # A machine may outlive its notice, by which time the job waits or has moved.
        nexts = [each.launched_at for each in view.stints] + [each.since for each in view.waits]
        later = (at for at in nexts if at > stint.launched_at)
        at = min([stint.ended_at or view.as_of, *later])
        age = format_duration(at - stint.launched_at)
        yield Entry("loss", at, f"{title} {stint.zone} after {age}", cause)
