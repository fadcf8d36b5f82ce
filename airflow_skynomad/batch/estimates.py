"""This module records how long a batch's earlier runs took per file, to correct `work_per_file`."""

from __future__ import annotations

import contextlib
import hashlib
import json
from dataclasses import dataclass
from typing import NamedTuple

from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.scheduler.job import JobId, JobSpec
from airflow_skynomad.scheduler.storage.shards.records import FORMAT, read_record, write_record

RUNS_KEPT = 5
LEAST_FILES = 10
"""Timings of fewer files are ignored, because the script's start-up would dominate them."""


@dataclass(frozen=True)
class Measured:
    """This records how many files one run's successful shards processed, and how long they took."""

    plan: str
    files: int
    size_bytes: int
    work_seconds: float
    cold_start_seconds: float


@dataclass(frozen=True)
class _Runs:
    runs: tuple[Measured, ...] = ()
    format: int = FORMAT


class Estimate(NamedTuple):
    """An estimate gives the expected seconds for one file and for one cold start."""

    file_seconds: float
    cold_start_seconds: float
    files_measured: int = 0


def estimates_key(split: JobId, spec: JobSpec, speedup: float) -> str:
    """Return the key of a batch's timings. It changes with the estimates, setup, image or GPU."""
    gpus = [each.label for types in spec.machine_types.values() for each in types][:1]
    facts = [split.deployment, split.dag_id, split.task_id, spec.work_seconds, speedup, gpus]
    facts += [spec.cold_start_seconds, spec.program.setup, spec.program.image]
    return f"notes/batches/{hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:24]}.json"


def estimate(home: Store | None, key: str, spec: JobSpec, mean_bytes: float) -> Estimate:
    """Estimate a batch's times from its earlier runs, or use the user's if too few were timed.

    For a batch, `spec.work_seconds` holds `work_per_file`.
    """
    runs = _read(home, key) if home else ()
    if (files := sum(run.files for run in runs)) < LEAST_FILES:
        return Estimate(spec.work_seconds, spec.cold_start_seconds)
    seconds = sum(run.work_seconds for run in runs) / files
    # Larger files than before may take longer, so the user's own figure regains its weight.
    growth = mean_bytes * files / max(1, sum(run.size_bytes for run in runs))
    seconds = max(seconds, min(seconds * growth, spec.work_seconds), 1e-3)
    return Estimate(seconds, max(run.cold_start_seconds for run in runs), files)


def remember(home: Store, key: str, run: Measured) -> None:
    """Add a run's timings to those stored. A failure is ignored, since they are only a hint."""
    with contextlib.suppress(Exception):
        others = [each for each in _read(home, key) if each.plan != run.plan]
        write_record(home, key, _Runs((*others, run)[-RUNS_KEPT:]))


def _read(home: Store, key: str) -> tuple[Measured, ...]:
    with contextlib.suppress(Exception):
        return (read_record(home, key, _Runs) or _Runs()).runs
    return ()
