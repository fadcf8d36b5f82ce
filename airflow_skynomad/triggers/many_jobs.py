"""This module tunes a triggerer's process once it drives many jobs, to keep its event loop moving.

Other providers' triggers share the process, so one with only a few jobs is left alone.

From 10 jobs, the thread pools are filled in the background. A pool that grows on demand blocks the
event loop until each new thread has had the GIL, which is slow only when many threads are busy.

From 100 jobs, `gc.freeze()` leaves the existing objects out of later garbage collections. A full
collection stops every thread, and with 500 jobs they took 270 to 440 ms each. The price is that a
frozen object, of any provider, is never freed if it ends up in an unreachable reference cycle.
"""

from __future__ import annotations

import asyncio
import gc
import time

from airflow_skynomad.clouds.calls import start_threads

JOBS_TO_START_THREADS = 10
JOBS_TO_FREEZE = 100
SLOW_COLLECTION_SECONDS = 0.09
MOST_FREEZES = 4
_FULL_COLLECTION = 2


class _Tuner:
    def __init__(self) -> None:
        self._jobs: set[asyncio.Task[object]] = set()
        self._freezes = 0
        self._began_at = 0.0

    def count_job(self) -> None:
        """Count the current task as a job until it ends, and tune the process if there are many."""
        if self._freezes or not (task := asyncio.current_task()):
            return
        self._jobs.add(task)
        task.add_done_callback(self._jobs.discard)
        if len(self._jobs) >= JOBS_TO_START_THREADS:
            start_threads()
        if len(self._jobs) >= JOBS_TO_FREEZE:
            self._freeze()
            gc.callbacks.append(self._on_collection)

    def _on_collection(self, phase: str, info: dict[str, int]) -> None:
        """Freeze again after a slow collection, since the SDKs may have been imported later."""
        if info["generation"] != _FULL_COLLECTION or self._freezes == MOST_FREEZES:
            return
        if phase == "start":
            self._began_at = time.thread_time()
        elif time.thread_time() - self._began_at >= SLOW_COLLECTION_SECONDS:
            self._freeze()

    def _freeze(self) -> None:
        self._freezes += 1
        gc.freeze()


count_job = _Tuner().count_job
