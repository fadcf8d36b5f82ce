"""Pacing a process's jobs by its event loop's lag, since hundreds of steps at once stall it.

Each step calls buckets and clouds in threads, and the loop has to queue with those for the GIL.
"""

from __future__ import annotations

import asyncio
import contextlib
import random
from collections.abc import Awaitable, Callable

TICK_SECONDS = 0.01
"""One job goes on for each timer of this length that fires on time."""
LATE_SECONDS = 0.005
ARRIVAL_GAP_SECONDS = 0.25
ARRIVAL_WAIT_SECONDS = 10.0
STEP_WAIT_SECONDS = 20.0
"""The most that a step is held back. It comes out of the allowance."""
START_WAIT_SECONDS = 120.0
"""For each of a start's two turns. After a failover, both come out of the allowance."""


class StepLimiter:
    """It goes by the loop's lag and not by who has finished, so a slow cloud holds up no one."""

    def __init__(self) -> None:
        self._steps, self._starts = asyncio.Lock(), asyncio.Lock()
        self._arrivals = 0

    async def before_connecting(self) -> None:
        """Not while Airflow is taking in a crowd of triggers. It logs each from the event loop,
        and that blocks whenever its supervisor is busy reading a connection for us.
        """
        self._arrivals += 1

        async def wait_for_a_gap() -> None:
            seen = None
            while seen != (seen := self._arrivals):
                for _ in range(3):  # In parts, or a garbage collection would pass for a gap.
                    await asyncio.sleep(ARRIVAL_GAP_SECONDS / 3)

        await _for_at_most(ARRIVAL_WAIT_SECONDS, wait_for_a_gap)
        await self.before_start()

    async def before_step(self) -> None:
        await _for_at_most(STEP_WAIT_SECONDS, self._take_turn)

    async def before_start(self) -> None:
        """One at a time queues with the steps, so jobs that have a machine go first."""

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
    """The running event loop's."""
    for loop in [loop for loop in _by_loop if loop.is_closed()]:
        del _by_loop[loop]
    return _by_loop.setdefault(asyncio.get_running_loop(), StepLimiter())


async def _for_at_most(seconds: float, wait: Callable[[], Awaitable[None]]) -> None:
    # At random, or all that came together would give up together.
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds * random.uniform(0.5, 1.0)):
            await wait()
