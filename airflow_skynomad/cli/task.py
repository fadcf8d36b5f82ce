"""This module works out a task's arguments and its next run from a DAG file and flags."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from datetime import datetime
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from airflow_skynomad.cli import where
from airflow_skynomad.cli.output import flag
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.operators.arguments import READERS, Arguments, read_arguments
from airflow_skynomad.operators.declared import is_mapped_over, task_argument
from airflow_skynomad.placements import Local

if TYPE_CHECKING:
    from airflow_skynomad.operators.deadline import RunFacts


def chosen_values(task: Any, flags: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return the checked values of the named arguments, from the flags or else from the task."""
    values = {}
    for name in names:
        if (given := getattr(flags, name)) is not None:
            values[name] = READERS[name](flag(name), given)
        elif task is not None and (written := _written(task, name)) is not None:
            try:
                values[name] = READERS[name](name, written)
            except BadArgument:
                # The operator has checked every value that rendering would not change.
                raise BadArgument(
                    f"{name}={written!r} of {task.task_id} is known only when it runs. "
                    f"Give {flag(name)}."
                ) from None
    return values


def with_defaults(values: dict[str, Any]) -> Arguments:
    """Return the given arguments, completed with the operator's own defaults."""
    with where.airflow_outside_a_task():
        from airflow_skynomad.operators.skynomad import SkyNomadOperator

        # A plan runs nothing, so it needs no image even where the real placements would.
        stand_ins: dict[str, Any] = {"command": "true", "placements": [Local("/")]}
        task = SkyNomadOperator(task_id="plan", **values | stand_ins)
        written = {name: _written(task, name) for name in READERS}
        return read_arguments(written | {"placements": values["placements"]})


def next_run(dag: Any, now: datetime) -> tuple[RunFacts, bool]:
    """Return the facts of the DAG's next run, and whether that run is a scheduled one.

    If no run is scheduled, the facts describe a run that starts now.
    """
    with where.airflow_outside_a_task():
        from airflow_skynomad.operators.deadline import RunFacts
        from airflow_skynomad.operators.run_facts import run_facts

        if dag is None:
            return RunFacts(now), False
        info = _next_scheduled(dag, now)
        interval = info.data_interval if info else None
        run = SimpleNamespace(
            start_date=info.run_after if info else now,
            run_after=info.run_after if info else now,
            logical_date=interval.start if interval else now,
            data_interval_start=interval and interval.start,
            data_interval_end=interval and interval.end,
            run_type="scheduled" if info else "manual",
        )
        return run_facts(dag, run), info is not None


def _next_scheduled(dag: Any, now: datetime) -> Any:
    import pendulum
    from airflow.timetables.base import TimeRestriction

    from airflow_skynomad.version_compat import core_timetable

    earliest, latest = (at and pendulum.instance(at) for at in (dag.start_date, dag.end_date))
    restriction, interval = TimeRestriction(earliest, latest, catchup=False), None
    try:
        timetable = core_timetable(dag.timetable)
        # The first answers may be runs that were due already.
        for _ in range(100 if timetable.periodic else 0):
            info = timetable.next_dagrun_info(
                last_automated_data_interval=interval, restriction=restriction
            )
            if info is None or info.run_after >= now:
                return info
            interval = info.data_interval
    except Exception:  # A custom timetable may fail. The plan then assumes a run that starts now.
        return None
    return None


def _written(task: Any, name: str) -> Any:
    if is_mapped_over(task, name):
        raise BadArgument(f"{task.task_id} is mapped over {name}. Give {flag(name)}.")
    return task_argument(task, name)
