"""What a task's earlier runs took, as the first estimates of its next."""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from statistics import median

from airflow_skynomad.durations import format_duration
from airflow_skynomad.scheduler.journal import Journal
from airflow_skynomad.scheduler.notes import Note, amend
from airflow_skynomad.scheduler.story import log
from airflow_skynomad.scheduler.world import World

RUNS_KEPT = 5
FAR_OFF = 0.25


async def recall(world: World, journal: Journal) -> None:
    """For a job that starts afresh. `work` stays the floor, since the guarantee rests on it."""
    runs: list[list[float]] = []
    if world.notebook:
        with contextlib.suppress(Exception):
            runs = (await amend(world.notebook, _key(world, journal), _with_run(None))).get(
                "runs", []
            )
    if not runs:
        return
    works, cold_starts, sizes = zip(*runs, strict=True)
    spec, usual = journal.spec, median(works)
    journal.usual_work_seconds = usual
    journal.spec = replace(
        spec, cold_start_seconds=max(cold_starts), checkpoint_gb=max(sizes) / 1e9
    )
    facts = map(format_duration, (usual, max(cold_starts)))
    log.info("Earlier runs took %s of work, after a cold start of up to %s", *facts)
    if abs(usual - spec.work_seconds) > FAR_OFF * spec.work_seconds:
        then = "Planning by the runs" if usual > spec.work_seconds else "Lower it to save money"
        log.warning("work=%s is far from that. %s.", format_duration(spec.work_seconds), then)


async def remember(world: World, journal: Journal) -> None:
    """For a job that has succeeded."""
    if not (world.notebook and journal.results and journal.cold_starts_seconds):
        return
    size = journal.saved[0].checkpoint.size_bytes if journal.saved else 0
    run = [journal.results.work_seconds, max(journal.cold_starts_seconds), size]
    with contextlib.suppress(Exception):
        await amend(world.notebook, _key(world, journal), _with_run(run))


def _with_run(run: list[float] | None) -> Callable[[Note], Note]:
    def change(note: Note) -> Note:
        runs = [
            [float(work), float(cold), float(size)] for work, cold, size in note.get("runs", [])
        ]
        if run and run not in runs:
            runs.append(run)
        return {"runs": runs[-RUNS_KEPT:]} if runs else {}

    return change


def _key(world: World, journal: Journal) -> str:
    """Changing `work`, the setup, the image or the gang makes it another task."""
    job, spec = journal.job, journal.spec
    task: list[object] = [job.deployment, job.dag_id, job.task_id, job.map_index, spec.work_seconds]
    task += [spec.program.setup, spec.program.image, spec.num_nodes, world.fleet.timing.speedup]
    return f"notes/tasks/{hashlib.sha256(json.dumps(task).encode()).hexdigest()[:24]}.json"
