"""This module remembers a task's earlier runs, to give its next run better first estimates.

In the stored note, `runs` lists each run's work, cold start and checkpoint size. `given` holds the
task's `cold_start` and `checkpoint_gb` at the last run, and `speeds` the speeds of its GPUs.
`saving` says how the job saved in the last run, and which `checkpoint_interval` it was given.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from statistics import median
from typing import NamedTuple

from airflow_skynomad.durations import format_duration
from airflow_skynomad.scheduler.job import JobId, JobSpec
from airflow_skynomad.scheduler.report.task_log import log
from airflow_skynomad.scheduler.sharing.notes import Note, amend
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.scheduler.state.saves import NEVER_SECONDS
from airflow_skynomad.scheduler.state.speeds import is_learning, measured_speeds, stated_speeds
from airflow_skynomad.scheduler.world import World

RUNS_KEPT = 5
WORK_MISMATCH_SHARE = 0.25
_MAX_VALID = 1e16
_ON_STOP = {None: "", True: ", and it saved on SIGTERM", False: ", and it did not save on SIGTERM"}


class Estimates(NamedTuple):
    """These estimates of a job come from its task's earlier runs."""

    work_seconds: float = 0.0
    cold_start_seconds: float | None = None
    checkpoint_gb: float | None = None
    longest_seconds: float | None = None
    speeds: Mapping[str, float] = {}
    save_interval_seconds: float | None = None
    saves_on_stop: bool | None = None

    def enter_in(self, journal: Journal) -> None:
        journal.usual_work_seconds = self.work_seconds
        journal.usual_cold_start_seconds = self.cold_start_seconds
        journal.usual_checkpoint_gb = self.checkpoint_gb
        journal.usual_longest_seconds = self.longest_seconds
        journal.usual_speeds = dict(self.speeds)
        journal.saving.usual_interval_seconds = self.save_interval_seconds
        if journal.saving.on_stop is None:
            journal.saving.on_stop = self.saves_on_stop


async def recall(world: World, job: JobId, spec: JobSpec) -> Estimates:
    """Return the estimates from the task's earlier runs, and log them."""
    note: Note = {}
    if world.notes and not spec.shard:  # A batch learns as a whole.
        with contextlib.suppress(Exception):
            note = await amend(world.notes, _key(world, job, spec), _checked)
    if not note:
        return Estimates()
    works, cold_starts, sizes = zip(*note["runs"], strict=True)
    usual, given = median(works), _given(spec)
    # A user who has raised an estimate since knows of a change that no run has met yet.
    cold_start, gigabytes = (
        max(measured, now) if now > then else measured
        for measured, now, then in zip(
            [max(cold_starts), max(sizes) / 1e9], given, note.get("given", given), strict=True
        )
    )
    facts = map(format_duration, (usual, max(cold_starts)))
    log.info("Earlier runs took %s of work, after a cold start of up to %s", *facts)
    if abs(usual - spec.work_seconds) > WORK_MISMATCH_SHARE * spec.work_seconds:
        then = "Planning by the runs" if usual > spec.work_seconds else "Lower it to save money"
        log.warning("work=%s is far from that. %s.", format_duration(spec.work_seconds), then)
    # Runs on several kinds of GPU all report `work` as their length, which proves nothing.
    longest = None if is_learning(spec) else _longest(works, spec.work_error)
    saving = note.get("saving", {})
    # A user who has changed `checkpoint_interval` since has changed the job too.
    is_same = saving.get("given") == spec.checkpoint_interval_seconds
    interval, on_stop = saving.get("interval") if is_same else None, saving.get("on_stop")
    if interval:
        how = f"every {format_duration(interval)}" if interval < usual else "nothing"
        log.info("In its last run the job saved %s%s", how, _ON_STOP[on_stop])
    speeds = note.get("speeds", {})
    return Estimates(usual, cold_start, gigabytes, longest, speeds, interval, on_stop)


def _longest(works: Sequence[float], error: float) -> float:
    """Return a bound on the next run's work. More runs that agree make the bound tighter."""
    return max(works) + (error * max(works) + max(works) - min(works)) / len(works)


def without_earlier_runs(journal: Journal) -> Journal:
    """Return a copy of the journal in which earlier runs do not raise the task's estimates."""
    given = journal.spec.cold_start_seconds
    cold_start = min(given, journal.usual_cold_start_seconds or given)
    return replace(journal, usual_work_seconds=0.0, usual_cold_start_seconds=cold_start)


async def remember(world: World, journal: Journal) -> None:
    """Store a successful job's measurements, for its task's later runs."""
    if not (world.notes and journal.results and journal.cold_starts_seconds):
        return
    if journal.spec.shard:
        return
    size = journal.saved[0].checkpoint.size_bytes if journal.saved else 0
    run = [journal.results.work_seconds, max(journal.cold_starts_seconds), size]
    key = _key(world, journal.job, journal.spec)
    speeds = journal.usual_speeds | measured_speeds(journal)
    facts: Note = {"given": _given(journal.spec), "saving": _saving(journal)}
    facts |= {"speeds": speeds} if speeds else {}
    with contextlib.suppress(Exception):
        await amend(world.notes, key, partial(_with_run, run, facts))


def _saving(journal: Journal) -> Note:
    saving, interval = journal.saving, None
    if saving.gaps_seconds:
        interval = max(*saving.gaps_seconds, saving.longest_unsaved_seconds)
    elif saving.longest_unsaved_seconds > (journal.spec.checkpoint_interval_seconds or 0.0):
        # A run that was cut short may only have ended before its first save.
        is_whole = saving.longest_unsaved_seconds > journal.spec.work_seconds / 2
        interval = NEVER_SECONDS if is_whole else None
    return {
        # A job that follows our requests has no interval of its own.
        "interval": interval if journal.save_seconds is None else None,
        "on_stop": saving.on_stop,
        "given": journal.spec.checkpoint_interval_seconds,
    }


def _given(spec: JobSpec) -> list[float]:
    return [spec.cold_start_seconds, spec.checkpoint_gb]


def _with_run(run: list[float], facts: Note, note: Note) -> Note:
    runs = _checked(note).get("runs", [])
    runs = (runs if run in runs else [*runs, run])[-RUNS_KEPT:]
    return {"runs": runs} | facts


def _checked(note: Note) -> Note:
    """Return a record of earlier runs, or {} if it has none. Raise `ValueError` if damaged."""
    if not note.get("runs"):
        return {}
    rows = [*note["runs"], [*note.get("given", (0, 0)), 0]]
    if not all(len(row) == 3 and 0 <= min(row) <= max(row) < _MAX_VALID for row in rows):
        raise ValueError(rows)
    if not all(0 < speed < _MAX_VALID for speed in note.get("speeds", {}).values()):
        raise ValueError(note["speeds"])
    saving = note.get("saving", {})
    if not (0 <= (saving.get("interval") or 0) < _MAX_VALID and saving.get("on_stop") in _ON_STOP):
        raise ValueError(saving)
    return note


def _key(world: World, job: JobId, spec: JobSpec) -> str:
    """Return the key of a task's past runs. It changes with `work`, setup, image, nodes or GPU."""
    task: list[object] = [job.deployment, job.dag_id, job.task_id, job.map_index, spec.work_seconds]
    task += [spec.program.setup, spec.program.image, spec.num_nodes, world.fleet.timing.speedup]
    task += list(stated_speeds(spec))[:1]
    return f"notes/tasks/{hashlib.sha256(json.dumps(task).encode()).hexdigest()[:24]}.json"
