"""This module divides the time until a deadline between a task and the SkyNomad tasks downstream.

Each task's share is in proportion to the time that it needs.
"""

from __future__ import annotations

import graphlib
import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from airflow_skynomad.durations import format_duration
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.operators import declared
from airflow_skynomad.operators.arguments import Arguments, read_argument
from airflow_skynomad.operators.concurrency import rounds
from airflow_skynomad.operators.deadline import RunFacts, choose_deadline
from airflow_skynomad.placements import Placement
from airflow_skynomad.scheduler.job import Deadline

log = logging.getLogger(__name__)

_LEAST_SLACK_SECONDS = 20 * 60.0
"""A job keeps at least this much slack, so that sharing alone never makes it late."""


@dataclass(frozen=True)
class _Path:
    """A path lists the SkyNomad tasks on the longest route to a downstream task, including it."""

    seconds: float = 0.0
    task_ids: tuple[str, ...] = ()
    batches: int = 0
    """This many of the tasks are batches. For a batch, `seconds` counts only one file's work."""


@dataclass(frozen=True)
class _Follower:
    """A follower is a downstream SkyNomad task, with the path to it and its deadline arguments."""

    path: _Path
    deadline: datetime | timedelta | None
    sla: timedelta | None
    margin: timedelta


def deadline_rule(
    run: RunFacts, given: Arguments, task: Any, map_index: int = 0
) -> Callable[[float], Deadline]:
    """Return a function from a job's start time to its deadline. `task` is None outside a DAG."""
    needed = _seconds_needed(given.work, given.work_error, given.cold_start, given.placements)
    followers, waiting = [], _Path()
    if task is not None and given.margin is None:
        # Airflow starts a task's instances in order, so those after this one may wait for it.
        if turns := rounds(task.dag.task_dict[task.task_id], map_index) - 1:
            label = f"{turns} more {'turns' if turns > 1 else 'turn'} of {task.task_id}"
            waiting = _Path(turns * needed, (label,))
            followers.append(_Follower(waiting, given.deadline, given.sla, timedelta(0)))
        followers += _followers(task, waiting)

    def rule(start: float) -> Deadline:
        margin = given.margin or timedelta(0)
        own = choose_deadline(run, start, deadline=given.deadline, sla=given.sla, margin=margin)
        first = _Path(needed, batches=declared.is_batch(task))
        shares = (_share(own, first, follower, run, start) for follower in followers)
        return min([own, *shares], key=lambda deadline: deadline.at)

    return rule


def _share(own: Deadline, first: _Path, later: _Follower, run: RunFacts, start: float) -> Deadline:
    """Return the job's deadline, brought forward if a downstream task needs part of the time."""
    # A relative deadline counts from that task's start, so only `dagrun_timeout` can shorten it.
    is_relative = isinstance(later.deadline, timedelta)
    begins = own.at if is_relative else start
    try:
        due = choose_deadline(
            run, begins, deadline=later.deadline, sla=later.sla, margin=later.margin
        ).at
    except BadArgument:  # That task has no deadline, and reports this when it runs.
        return own
    is_capped = run.timeout and due >= (run.started + run.timeout - later.margin).timestamp()
    if (is_relative and not is_capped) or due >= own.at + later.path.seconds:
        return own
    # A batch's length is flexible, so each gets an equal part of the spare time. One part is slack.
    spare = max(0.0, due - start - first.seconds - later.path.seconds)
    part = spare / (first.batches + later.path.batches + 1)
    needed, theirs = (path.seconds + path.batches * part for path in (first, later.path))
    fair = (due - start) * needed / (needed + theirs)
    at = start + max(fair, first.seconds + _LEAST_SLACK_SECONDS)
    kept = format_duration(round(max(own.at - at, 0) / 60) * 60)
    return Deadline(
        at,
        f"{own.source}, less {kept} for {' then '.join(later.path.task_ids)} downstream "
        f"({format_duration(theirs)} with work_error and cold starts; "
        "set margin to choose)",
    )


def _followers(task: Any, first: _Path) -> list[_Follower]:
    """Return the SkyNomad tasks downstream of `task`, skipping those whose needs are not known."""
    tasks = task.dag.task_dict
    later = tasks[task.task_id].get_flat_relative_ids(upstream=False)
    parents = {name: sorted(tasks[name].upstream_task_ids & later) for name in sorted(later)}
    paths: dict[str, _Path] = {}
    found = []
    for name in graphlib.TopologicalSorter(parents).static_order():
        before = (paths[parent] for parent in parents[name])
        paths[name] = max(before, key=lambda path: (path.seconds, path.batches), default=first)
        if not declared.is_ours(tasks[name]):
            continue
        try:
            found.append(_follower(tasks[name], paths[name]))
            paths[name] = found[-1].path
        except BadArgument as error:
            log.warning("No time is kept for %s downstream: %s Set margin to keep it.", name, error)
    return found


def _follower(task: Any, before: _Path) -> _Follower:
    def value(name: str) -> Any:
        unknown = BadArgument(f"its {name} is known only when it runs.")
        if declared.is_mapped_over(task, name):
            raise unknown
        try:
            return read_argument(name, declared.task_argument(task, name))
        except BadArgument:  # Only an unrendered value can fail: the operator checked the rest.
            raise unknown from None

    try:
        work_error = value("work_error")
    except BadArgument:
        work_error = read_argument("work_error", None)
    places = declared.task_argument(task, "placements")
    known = places if isinstance(places, list | tuple) else ()
    seconds = _seconds_needed(value("work"), work_error, value("cold_start"), known)
    turns = rounds(task)
    label = f"{turns} turns of {task.task_id}" if turns > 1 else task.task_id
    if is_batch := declared.is_batch(task):
        label = task.task_group.group_id
    batches = before.batches + is_batch
    path = _Path(before.seconds + turns * seconds, (*before.task_ids, label), batches)
    return _Follower(path, value("deadline"), value("sla"), value("margin") or timedelta(0))


def _seconds_needed(
    work: timedelta, work_error: float, cold_start: timedelta, places: Iterable[Placement]
) -> float:
    """Return how long a job may take on its slowest machine type, with error and cold start.

    The slowest type may be the only one available. A templated speed counts as 1.
    """
    given = [getattr(place, "speed", None) for place in places]
    speeds = [
        s for each in given for s in ([1, *each.values()] if isinstance(each, dict) else [each])
    ]
    slowest = min((s if isinstance(s, int | float) else 1.0 for s in speeds), default=1.0)
    return work.total_seconds() * (1 + work_error) / slowest + cold_start.total_seconds()
