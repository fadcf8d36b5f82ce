"""This trigger stands in for another provider's, and records how our jobs delay it."""

from __future__ import annotations

import asyncio
import gc
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

from airflow.jobs.triggerer_job_runner import TriggerCommsDecoder
from airflow.sdk.execution_time.task_runner import RuntimeTaskInstance
from airflow.triggers.base import BaseTrigger, TriggerEvent
from asgiref.sync import sync_to_async

from benchmarks.scale.samples import Samples

TICK_SECONDS = 0.01
ASK_SECONDS = 1.0
_NOT_THE_JOBS = ("TriggerStateChanges", "GetTICount", "MaskSecret")
"""Messages that do not count as the jobs' calls: the runner's report, the bystander's own query,
and one that reaches no database.
"""


class Bystander(BaseTrigger):
    """This trigger appends `Samples` to the file at `path` each second, and never fires."""

    def __init__(self, path: str) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.path = path
        self._samples = Samples()
        self._asking_since: float | None = None
        self._collecting_since = 0.0

    def serialize(self) -> tuple[str, dict[str, Any]]:
        return f"{__name__}.Bystander", {"path": self.path}

    async def run(self) -> AsyncIterator[TriggerEvent]:
        self._count_calls()
        gc.callbacks.append(self._time_collection)
        await asyncio.gather(self._tick(), self._ask(), self._write())
        yield TriggerEvent(None)  # type: ignore[no-untyped-call]

    async def _tick(self) -> None:
        """Record how late each timer tick fires, including every tick that a stall skips."""
        due = time.time()
        while True:
            await asyncio.sleep(due - time.time())
            while due <= (now := time.time()):
                self._samples.lags.append((due, now - due))
                due += TICK_SECONDS

    async def _ask(self) -> None:
        """Time a query to Airflow each second, the same that `ExternalTaskSensor` makes."""
        while True:
            self._asking_since = asked_at = time.time()
            await sync_to_async(RuntimeTaskInstance.get_ti_count)(dag_id="another")
            self._asking_since = None
            self._samples.waits.append((asked_at, time.time() - asked_at))
            await asyncio.sleep(ASK_SECONDS)

    async def _write(self) -> None:
        while True:
            await asyncio.sleep(1)
            samples, self._samples = self._samples, Samples()
            samples.asking_since = self._asking_since
            await asyncio.to_thread(samples.append_to, Path(self.path))

    def _time_collection(self, phase: str, info: dict[str, int]) -> None:
        if phase == "start":
            self._collecting_since = time.thread_time()
        elif info["generation"] == 2:
            seconds = time.thread_time() - self._collecting_since
            self._samples.collections.append((time.time(), seconds))

    def _count_calls(self) -> None:
        """Count the messages that triggers send to their supervisor, which Airflow does not."""
        send, loop = TriggerCommsDecoder.asend, asyncio.get_running_loop()

        async def counted(comms: TriggerCommsDecoder, msg: Any) -> Any:
            # A call from another loop comes through here a second time, on this one.
            if asyncio.get_running_loop() is loop and msg.type not in _NOT_THE_JOBS:
                self._samples.calls.append(time.time())
            return await send(comms, msg)

        TriggerCommsDecoder.asend = counted  # type: ignore[method-assign,assignment]
