"""This module decides which of a job's writes show that it is making progress.

An experiment tracker such as wandb goes on logging while the job is deadlocked. So a log counts
only if the job's main thread was active too, and a tracker's own diagnostics never count.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Collection, Set
from enum import Enum

from airflow_skynomad.agent import names
from airflow_skynomad.agent.run.quiet import BUSY_CORES
from airflow_skynomad.agent.run.usage import Usage

TRACKER_FOLDER = re.compile(
    r"(^|/)(\.?wandb|\.neptune|\.cometml-runs|\.aim|\.clearml|swanlog|ray/session_[^/]*)(/|$)"
)
_DIAGNOSTICS = re.compile(
    r"/metrics/system/|(^|[/_.-])(heartbeat|telemetry|emissions|nvidia-smi|dcgm"
    r"|(system|gpu)[_-]?(metrics|stats|usage|util|monitor))[^/]*$",
    re.IGNORECASE,
)
_METRICS = re.compile(r"tfevents|(^|/)(mlruns/|dvclive/|mlflow\.db[^/]*$)")
_TRACKER_PROCESS = re.compile(r"wandb|nvidia-smi|gpu_stats")
_BULK_BYTES_PER_SECOND = 100_000
"""Writing faster than this counts as progress, since we assume that no tracker writes so much."""


class Kind(Enum):
    """These are the kinds of file that a job writes, by what a change says about its progress."""

    WORK = "a save, an output or any other file that is no log"
    LOG = "a log, which the job or a tracker may write"
    METRICS = "a tracker's record of both the job's figures and the system's"
    DIAGNOSTICS = "what a tracker writes whether or not the job is working"


@functools.lru_cache(maxsize=2**17)
def kind_of(path: str, is_saved: bool) -> Kind:
    """Classify a file by its path. In a saved folder, a table counts as a result and not a log."""
    is_text = names.is_log(path) or path.endswith(".txt")
    is_note = is_text or names.is_document(path) or "." not in path.rpartition("/")[2]
    if is_note and _DIAGNOSTICS.search(path):
        return Kind.DIAGNOSTICS
    if found := TRACKER_FOLDER.search(path):
        # A job may keep its own saves in `wandb/`, but not in a hidden folder.
        return Kind.DIAGNOSTICS if is_note or found[2].startswith(".") else Kind.WORK
    if _METRICS.search(path):
        return Kind.METRICS
    return Kind.LOG if is_text and not (is_saved and names.is_output(path)) else Kind.WORK


class Signs:
    """This decides whether a job has made progress, from its changed files and its resource use."""

    def __init__(self) -> None:
        self._changed: Set[Kind] = set()
        self._had_writers = False

    def show_progress(
        self, changed: Set[Kind], used: Collection[Usage], seconds: float, has_fraction: bool
    ) -> bool:
        """Return whether the job has made progress in the `seconds` since the last call.

        `changed` holds the kinds of file that changed, and `used` what each process used.
        `has_fraction` says that the job reports its progress, in which case its logs count for
        less.
        """
        writers = [each for each in used if each.total.sent_bytes or each.total.written_bytes]
        # The files and the processes are not read at one instant, so a write may span two calls.
        before, self._changed = self._changed, changed
        is_unexplained = not (writers or self._had_writers) and before & {Kind.LOG, Kind.METRICS}
        self._had_writers, recent = bool(writers), before | changed
        bulk = sum(min(each.total.sent_bytes, each.total.written_bytes) for each in writers)
        if (
            Kind.WORK in changed
            or is_unexplained
            or bulk > _BULK_BYTES_PER_SECOND * max(1, seconds)
        ):
            return True
        own = [each for each in writers if not _TRACKER_PROCESS.match(each.name)]
        busy = BUSY_CORES * seconds
        if recent & {Kind.LOG, Kind.METRICS}:
            is_own_log = Kind.LOG in recent and not has_fraction
            if any((_is_attended if is_own_log else _is_working)(each, busy) for each in own):
                return True
        # What is left is small writes to files that were not found, as in a cache.
        if recent - {Kind.WORK}:
            # A main thread's writes may be those very logs, unless another writer explains them.
            return any(
                each.main.written_bytes and (own != writers or _have_other_threads_written(each))
                for each in own
            )
        return any(each.total.written_bytes and _is_attended(each, busy) for each in own)


def _is_attended(used: Usage, busy_seconds: float) -> bool:
    """Return whether a process's main thread wrote or woke, or its other threads were computing."""
    workers_seconds = used.total.cpu_seconds - used.main.cpu_seconds
    return bool(used.main.sent_bytes or used.main.waits) or workers_seconds > busy_seconds


def _is_working(used: Usage, busy_seconds: float) -> bool:
    """Return whether a process's main thread wrote, or it computed without merely spinning."""
    is_computing = used.main.waits and used.total.cpu_seconds > busy_seconds
    return bool(used.main.sent_bytes or is_computing)


def _have_other_threads_written(used: Usage) -> bool:
    return used.threads > 1 and used.total.sent_bytes > used.main.sent_bytes
