"""This module paces a triggerer's jobs by the lag of its event loop.

Each step of a job calls buckets and clouds in threads, which compete with the event loop for the
GIL. Hundreds of steps at once would stall every provider's triggers. No fixed rate suits both fast
and slow hosts, so the lag sets the pace. A lone job waits only 10 ms for each step.
"""

from __future__ import annotations

import asyncio
import contextlib
import random
from collections.abc import Awaitable, Callable

TICK_SECONDS = 0.01
"""One waiting job is let through each time a timer of this length fires on time."""
LATE_SECONDS = 0.005
ARRIVAL_GAP_SECONDS = 0.25
ARRIVAL_WAIT_SECONDS = 10.0
STEP_WAIT_SECONDS = 20.0
"""A step is delayed by at most this long, which uses up time that is reserved for faults."""
START_WAIT_SECONDS = 120.0
"""A starting job queues twice, before and after it connects, for at most this long each time."""


class StepLimiter:
    """A step limiter lets waiting jobs proceed one at a time, while the event loop is not lagging.

    It does not wait for a step to finish, so a slow cloud delays no other job.
    """

    def __init__(self) -> None:
        self._steps, self._starts = asyncio.Lock(), asyncio.Lock()
        self._arrivals = 0

    async def before_connecting(self) -> None:
        """Wait until new triggers have stopped arriving, and then for this job's turn to start.

        Airflow logs each new trigger from the event loop, and that blocks while its supervisor is
        busy reading a connection for us.
        """
        self._arrivals += 1

        async def wait_for_a_gap() -> None:
            seen = None
            while seen != (seen := self._arrivals):
                for _ in range(3):  # One long sleep would mistake a stalled loop for a gap.
                    await asyncio.sleep(ARRIVAL_GAP_SECONDS / 3)

        await _for_at_most(ARRIVAL_WAIT_SECONDS, wait_for_a_gap)
        await self.before_start()

    async def before_step(self) -> None:
        """Wait for a running job's turn to take its next step."""
        await _for_at_most(STEP_WAIT_SECONDS, self._take_turn)

    async def before_start(self) -> None:
        """Wait for a new job's turn. New jobs join the queue singly, so running jobs go first."""

        async def queue() -> None:
            async with self._starts:
                await self._take_turn()

        await _for_at_most(START_WAIT_SECONDS, queue)

    async def _take_turn(self) -> None:
        now = asyncio.get_running_loop().time
        async with self._steps:
            while True:
                due_at = now() + TICK_SECONDS
                await asyncio.sleep(TICK_SECONDS)
                if now() - due_at < LATE_SECONDS:
                    return


_by_loop: dict[asyncio.AbstractEventLoop, StepLimiter] = {}


def step_limiter() -> StepLimiter:
    """Return the step limiter of the running event loop."""
    for loop in [loop for loop in _by_loop if loop.is_closed()]:
        del _by_loop[loop]
    return _by_loop.setdefault(asyncio.get_running_loop(), StepLimiter())


async def _for_at_most(seconds: float, wait: Callable[[], Awaitable[None]]) -> None:
    # The limit is jittered, so that jobs which arrived together do not all time out together.
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds * random.uniform(0.5, 1.0)):
            await wait()
