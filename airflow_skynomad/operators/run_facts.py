"""This module reads what the deadline rules need from a DAG and its run."""

from __future__ import annotations

import logging
from datetime import UTC, datetime, timedelta
from typing import Any

import pendulum
from airflow.timetables.base import DagRunInfo, DataInterval, Timetable
from airflow.timetables.interval import DeltaDataIntervalTimetable
from airflow.timetables.trigger import DeltaTriggerTimetable

from airflow_skynomad.operators.deadline import RunFacts, Window, in_words
from airflow_skynomad.sdk import Variable
from airflow_skynomad.version_compat import core_timetable, created_at, next_run_info, run_info

log = logging.getLogger(__name__)

_ON_SCHEDULE = ("scheduled", "backfill")
_NEXT_RUN = "the time the next run is due"
_EPOCH = datetime.fromtimestamp(0, UTC)


def run_facts(dag: Any, run: Any, ti: Any = None) -> RunFacts:
    """Return the facts about a DAG run that decide its tasks' deadlines.

    `run` and `ti` come from the task's context. Their classes depend on the version of Airflow.
    """
    started = _utc(run.start_date or datetime.now(UTC))
    logical = run.logical_date and _utc(run.logical_date)
    alerts = getattr(dag, "deadline", None) or []
    windows = [
        _alert_window(alert, run, started, created_at(ti))
        for alert in (alerts if isinstance(alerts, list) else [alerts])
    ]
    try:
        until_next_run = _until_next_run(dag, run, started)
    except Exception as error:  # A custom timetable may fail, and another rule may still apply.
        log.warning("The DAG's timetable cannot say when the next run is due: %r", error)
        until_next_run = None
    return RunFacts(
        started=started,
        interval_end=run.data_interval_end and _utc(run.data_interval_end),
        alerts=tuple(window for window in windows if window),
        until_next_run=until_next_run,
        timeout=dag.dagrun_timeout,
        backfill=run.run_type == "backfill",
        cleared=bool(getattr(run, "clear_number", 0)),
        timezone=dag.timezone,
        held_until=logical if logical and logical > started else None,
    )


def _until_next_run(dag: Any, run: Any, started: datetime) -> Window | None:
    """Return the window that ends when the DAG's next run is due, or None if there is none."""
    timetable = core_timetable(dag.timetable)
    if not timetable.periodic:
        return None
    if run.run_type in _ON_SCHEDULE:
        return _scheduled_window(dag, timetable, run, started)

    # An unscheduled run's data interval may come from a user or an upstream DAG, not the schedule.
    asked = _utc(getattr(run, "run_after", run.logical_date or started))
    logical = _utc(run.logical_date or asked)
    opens = max(logical, min(_utc(run.data_interval_end or logical), asked))
    before, after = _runs_around(dag, timetable, opens, run)
    if after is None:
        return None
    return Window(opens, after, _NEXT_RUN, after - (before or opens))


def _scheduled_window(dag: Any, timetable: Timetable, run: Any, started: datetime) -> Window | None:
    interval = None
    if run.data_interval_end:
        interval = DataInterval(_instant(run.data_interval_start), _instant(run.data_interval_end))
    due = _utc(getattr(run, "run_after", None) or _due_on_airflow_2(timetable, interval) or started)
    if interval is None and not getattr(run, "partition_key", None):
        # Airflow's scheduler does this too. With an empty interval, a timetable would skip a run.
        interval = timetable.infer_manual_data_interval(run_after=_instant(due))
    following = next_run_info(timetable, run_info(run, _instant(due), interval))
    if following:
        closes = _utc(following.run_after)
        return Window(due, closes, _NEXT_RUN) if closes > due else None
    before, _ = _runs_around(dag, timetable, due - timedelta(seconds=1), run)
    if before is None:
        return None
    source = f"the {in_words(due - before)} that the run before had, since this one is the last"
    return Window(due, due + (due - before), source)


def _due_on_airflow_2(timetable: Timetable, interval: DataInterval | None) -> datetime | None:
    """Return when a scheduled run was due on Airflow 2, whose runs have no `run_after`.

    A timetable may make a run due later than the end of its data interval.
    """
    if interval is None:
        return None
    info = next_run_info(timetable, None, interval.start)
    return info.run_after if info and info.data_interval == interval else interval.end


def _runs_around(
    dag: Any, timetable: Timetable, moment: datetime, run: Any
) -> tuple[datetime | None, datetime | None]:
    """Return when the last run up to `moment` and the next one are due. Each may be None."""
    before, info = None, _first_run_to_walk_from(dag, timetable, moment, run)
    while info:
        due = _utc(info.run_after)
        if due > moment:
            return before, due
        if before and due <= before:
            raise ValueError(f"it does not advance past {before}")
        before, info = due, next_run_info(timetable, info)
    return before, None


def _first_run_to_walk_from(
    dag: Any, timetable: Timetable, moment: datetime, run: Any
) -> DagRunInfo | None:
    """Return a scheduled run near `moment`, from which to step forward through the timetable.

    A timetable only looks ahead, and stepping from `start_date` could take millions of steps.
    """
    start = dag.start_date and _utc(dag.start_date)
    if start and run.logical_date and run.logical_date < start:
        start = None  # Such a run is only a test, and does not wait for the DAG's first.
    clock = getattr(timetable, "timetable", timetable)  # Unwraps an `AssetOrTimeSchedule`.
    if isinstance(clock, DeltaDataIntervalTimetable | DeltaTriggerTimetable):
        return next_run_info(timetable, None, _instant(_delta_origin(dag, clock, start, moment)))
    for doublings in range(24):  # From a minute to 16 years.
        earliest = moment - timedelta(minutes=2**doublings)
        if start and earliest <= start:
            return next_run_info(timetable, None, _instant(start))
        info = next_run_info(timetable, None, _instant(earliest))
        if info and info.run_after <= moment:
            break
    return info


def _delta_origin(dag: Any, clock: Timetable, start: datetime | None, moment: datetime) -> datetime:
    """Return a time to count a fixed-period schedule from, or `moment` if its phase is unknown."""
    if start is None:
        return moment
    seconds = clock.serialize()["delta"]
    period = None if isinstance(seconds, dict) else timedelta(seconds=seconds)
    # Without catch-up the ticks depend on when the DAG was unpaused: intervals go on from either
    # `start_date` or the epoch, and triggers from any time at all.
    agree = (
        period and isinstance(clock, DeltaDataIntervalTimetable) and not (start - _EPOCH) % period
    )
    if not (dag.catchup or agree or moment < start):
        return moment
    return start + max((moment - start) // period - 1, 0) * period if period else start


def _alert_window(
    alert: Any, run: Any, started: datetime, task_created: datetime | None
) -> Window | None:
    """Return the window that a `DeadlineAlert` gives this run, or None if its time is unknown."""
    reference = alert.reference.serialize_reference()
    kind = reference["reference_type"]
    opens = _utc(run.data_interval_end or run.logical_date or started)
    if run.run_type not in _ON_SCHEDULE:
        opens = _utc(run.logical_date or started)
    if kind == "DagRunLogicalDateDeadline" and run.logical_date:
        origin, name = _utc(run.logical_date), "the logical date"
    elif kind == "DagRunQueuedAtDeadline":
        origin, name = _queued_at(run, started, task_created)
        opens = origin
    elif kind == "FixedDatetimeDeadline":
        origin, name = datetime.fromtimestamp(reference["datetime"], UTC), "its fixed time"
    else:
        log.info("Passing over the DeadlineAlert on %s: its time is unknown to this run.", kind)
        return None
    offset = _alert_offset(alert.interval)
    if offset is None:
        return None
    side = "before" if offset < timedelta(0) else "after"
    when = f"{in_words(abs(offset))} {side}" if offset else "at"
    source = f"the DAG's DeadlineAlert, {when} {name}"
    if not isinstance(alert.interval, timedelta):
        # Airflow read it when it created the run, and tells no task what it found.
        source += f", by the present value of the Variable {alert.interval.key!r}"
    return Window(opens, origin + offset, source)


def _queued_at(run: Any, started: datetime, task_created: datetime | None) -> tuple[datetime, str]:
    """Return an estimate of when the run was queued, and a description of it for the log.

    A task is not told that time. But Airflow creates or clears a run's task instances as it
    queues the run, except for those that it maps over another task's result.
    """
    if task_created and task_created <= started:
        return task_created, "the run was queued"
    if run.run_type in ("manual", "operator_triggered") and not getattr(run, "clear_number", 0):
        return min(_utc(run.run_after), started), "the run was triggered"
    return started, "the run's start"


def _alert_offset(interval: Any) -> timedelta | None:
    if isinstance(interval, timedelta):
        return interval
    seconds = Variable.get(interval.key, None)
    try:
        return timedelta(seconds=int(seconds))
    except (TypeError, ValueError):
        log.warning(
            "Passing over a DeadlineAlert: set the Variable %r to a number of seconds.",
            interval.key,
        )
        return None


def _utc(moment: datetime) -> datetime:
    return datetime.fromtimestamp(moment.timestamp(), UTC)


def _instant(moment: datetime) -> pendulum.DateTime:
    return pendulum.instance(_utc(moment)).in_timezone("UTC")
