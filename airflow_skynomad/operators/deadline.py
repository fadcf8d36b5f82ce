"""This module holds the rules that choose a job's deadline. They are pure functions."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

from airflow_skynomad.durations import format_duration
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.scheduler.job import Deadline


@dataclass(frozen=True)
class Window:
    """A window is the period that a deadline rule allows a DAG run that starts on time."""

    opens: datetime
    closes: datetime
    source: str
    usual_length: timedelta = timedelta(0)
    """If an unscheduled run opens this window, the gap between scheduled runs. Otherwise zero."""


@dataclass(frozen=True)
class RunFacts:
    """This class holds what the deadline rules need to know about a DAG run.

    All times are in UTC, so that adding a duration is not affected by daylight saving time.
    """

    started: datetime
    interval_end: datetime | None = None
    alerts: tuple[Window, ...] = ()
    until_next_run: Window | None = None
    timeout: timedelta | None = None
    backfill: bool = False
    cleared: bool = False
    timezone: tzinfo = UTC
    """The DAG's time zone applies to a deadline that has none of its own."""
    held_until: datetime | None = None
    """This is the logical date if that is after the run's start, and otherwise None.

    No task starts before it.
    """


def choose_deadline(
    run: RunFacts,
    job_start: float,
    *,
    deadline: datetime | timedelta | None = None,
    sla: timedelta | None = None,
    margin: timedelta = timedelta(0),
) -> Deadline:
    """Return the deadline by the first rule that applies, or raise `BadArgument` if none does.

    The result is capped by `dagrun_timeout`, and then the margin is subtracted.
    """
    start = datetime.fromtimestamp(job_start, UTC)
    chosen = None
    if isinstance(deadline, datetime):
        at = deadline if deadline.tzinfo else deadline.replace(tzinfo=run.timezone)
        chosen = Deadline(at.timestamp(), "the deadline argument")
    elif deadline is not None:
        source = f"the deadline argument, {in_words(deadline)} from the task's first start"
        chosen = Deadline((start + deadline).timestamp(), source)
    elif window := _derived_window(run, sla):
        chosen = _renewed_if_rerun(window, run, start)

    if run.timeout is not None:
        cap = (run.started + run.timeout).timestamp()
        source = f"dagrun_timeout of {in_words(run.timeout)} from the run's start"
        if chosen is None:
            chosen = Deadline(cap, source)
        elif cap < chosen.at:
            chosen = Deadline(cap, f"{source}, which comes before {chosen.source}")

    if chosen is None:
        raise BadArgument(
            "This task has no deadline: no next run is scheduled, and the DAG has no DeadlineAlert "
            'with a known time. Pass deadline= (a datetime, or a duration such as "20h") or sla=.'
        )
    if not margin:
        return chosen
    return Deadline(
        chosen.at - margin.total_seconds(), f"{chosen.source}, less a margin of {in_words(margin)}"
    )


def in_words(duration: timedelta) -> str:
    return format_duration(duration.total_seconds())


def _derived_window(run: RunFacts, sla: timedelta | None) -> Window | None:
    """Return the window from `sla`, the earliest `DeadlineAlert` or the next run, or else None."""
    if sla is not None:
        opens = run.interval_end or run.started
        anchor = "the end of the data interval" if run.interval_end else "the run's start"
        return Window(opens, opens + sla, f"sla of {in_words(sla)} from {anchor}")
    return min(run.alerts, key=lambda alert: alert.closes, default=run.until_next_run)


def _renewed_if_rerun(window: Window, run: RunFacts, job_start: datetime) -> Deadline:
    """Return the window's end as the deadline, or a new deadline if this is a rerun.

    A run that was backfilled, cleared or started after its window closed gets a fresh window of the
    same length, once the first has passed. A run that was merely slow keeps its deadline.
    """
    length = max(window.closes - window.opens, window.usual_length)
    began = run.held_until or run.started
    began_too_late = window.closes <= began
    rerun = began_too_late or run.backfill or run.cleared
    unchanged = Deadline(window.closes.timestamp(), window.source)
    if not rerun or window.closes > job_start or length <= timedelta(0):
        return unchanged

    opens, anchor = began, "the logical date" if run.held_until else "the run's start"
    # Clearing a task of a run that is still going does not move the run's start.
    if run.cleared and (not began_too_late or began + length <= job_start):
        opens, anchor = job_start, "the task's start"
    if opens + length <= window.closes:  # The run has already had its whole window.
        return unchanged
    return Deadline(
        (opens + length).timestamp(),
        f"{window.source}, which had passed, so the same {in_words(length)} from {anchor}",
    )
