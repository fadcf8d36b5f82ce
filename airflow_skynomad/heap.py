"""Keeps full garbage collections short in a triggerer that drives a crowd of jobs.

A full collection stops every thread while it walks every object, which with Airflow and the SDKs
loaded takes a third of a second, and a crowd brings one every few seconds. `gc.freeze()` leaves the
objects of that moment out of later walks. Those of them that end up in a dead cycle, whoever made
them, are then never freed. So it is done only for a crowd, and only a few times in a process.
"""

from __future__ import annotations

import asyncio
import gc
import time

CROWD = 100
"""Jobs at once."""
SLOW_SECONDS = 0.09
MOST_FREEZES = 4
_FULL = 2


class Heap:
    def __init__(self) -> None:
        self._jobs: set[asyncio.Task[object]] = set()
        self._freezes = 0
        self._began_at = 0.0

    def count_job(self) -> None:
        """The current task is a job's, for as long as it runs."""
        if self._freezes or not (task := asyncio.current_task()):
            return
        self._jobs.add(task)
        task.add_done_callback(self._jobs.discard)
        if len(self._jobs) >= CROWD:
            self._freeze()
            gc.callbacks.append(self._on_collection)

    def _on_collection(self, phase: str, info: dict[str, int]) -> None:
        """The SDKs may be loaded only later. Just after a collection, no garbage is frozen."""
        if info["generation"] != _FULL or self._freezes == MOST_FREEZES:
            return
        if phase == "start":
            self._began_at = time.thread_time()
        elif time.thread_time() - self._began_at >= SLOW_SECONDS:
            self._freeze()

    def _freeze(self) -> None:
        self._freezes += 1
        gc.freeze()
