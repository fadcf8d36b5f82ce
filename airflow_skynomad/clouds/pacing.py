"""This module keeps launches within a cloud's rate limit, and retries throttled ones."""

from __future__ import annotations

import asyncio
import bisect
import itertools
import math
import random
import threading
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass

from airflow_skynomad.clouds.calls import shared
from airflow_skynomad.clouds.interface import Cause, Refused, Request
from airflow_skynomad.policy.model import Mode

LAUNCH_WAIT_SECONDS = 25.0
PROBE_WAIT_SECONDS = 5.0
"""A probe waits this long for its turn, so that two launches and a probe fit in `call_seconds`."""
MAX_BACKOFF_SECONDS = 4.0
MIN_SLEEP_SECONDS = 0.01

_Ticket = tuple[int, int]
"""A ticket orders the queue by a request's priority, and then by its arrival."""


@dataclass(frozen=True)
class RateLimit:
    """A `RateLimit` describes a cloud's token bucket for launches in one account and region."""

    burst: int
    per_second: float


async def paced(
    account: Hashable, limit: RateLimit, request: Request, send: Callable[[], Awaitable[None]]
) -> None:
    """Call `send` through the pacer that all jobs of this account and region share."""
    region = request.zone.region
    key = ("launch pacer", region.cloud, account, region.name)
    pacer = await shared(key, math.inf, lambda: Pacer(limit))
    await pacer.send(request, send)


class Pacer:
    """A `Pacer` queues launches for a token bucket: on-demand first, then spot, and probes last.

    Waiters sleep and then look again, so one pacer can serve the event loops of several threads.
    """

    def __init__(self, limit: RateLimit) -> None:
        self._limit = limit
        self._lock = threading.Lock()
        self._tokens = float(limit.burst)
        self._refilled_at = -math.inf
        self._throttles_in_a_row = 0
        self._arrivals = itertools.count()
        self._queue: list[_Ticket] = []

    async def send(self, request: Request, send: Callable[[], Awaitable[None]]) -> None:
        """Call `send` in its turn, and again each time that it is refused as throttled.

        The wait is limited, since the job cannot watch its machines or its deadline meanwhile. When
        the time is up, this raises `Refused` with the cause `THROTTLED`.
        """
        now = asyncio.get_running_loop().time
        give_up_at = now() + (LAUNCH_WAIT_SECONDS if request.boot else PROBE_WAIT_SECONDS)
        ticket, region = (_priority(request), next(self._arrivals)), request.zone.region
        refusal = Refused(
            Cause.THROTTLED,
            f"{region.cloud} {region.name} accepts about {self._limit.per_second:g} launches a "
            "second, and other tasks are ahead of this one. It will be asked again shortly.",
        )
        while await self._wait_for_turn(ticket, give_up_at):
            try:
                await send()
            except Refused as error:
                if error.cause is not Cause.THROTTLED:
                    self._throttles_in_a_row = 0
                    raise
                refusal = error
                self._back_off(now())
            else:
                self._throttles_in_a_row = 0
                return
        raise refusal

    async def _wait_for_turn(self, ticket: _Ticket, give_up_at: float) -> bool:
        """Wait for a rate-limit token, and return whether one came before `give_up_at`."""
        now = asyncio.get_running_loop().time
        with self._lock:
            bisect.insort(self._queue, ticket)
        try:
            while (left := give_up_at - now()) > 0:
                if not (seconds := self._take_token(ticket, now())):
                    return True
                # Those ahead may give up, so a long estimate is checked again after a second.
                await asyncio.sleep(max(MIN_SLEEP_SECONDS, min(seconds, left, 1.0)))
            return False
        finally:
            with self._lock:
                self._queue.remove(ticket)

    def _take_token(self, ticket: _Ticket, now: float) -> float:
        """Take a token and return 0, or return the seconds until there is one for this ticket."""
        with self._lock:
            self._refill(now)
            missing = bisect.bisect_left(self._queue, ticket) + 1 - self._tokens
            if missing > 0:
                return missing / self._limit.per_second
            self._tokens -= 1
            return 0.0

    def _back_off(self, now: float) -> None:
        """Delay the whole queue after a throttled call, since another process shares the limit."""
        with self._lock:
            self._refill(now)
            self._throttles_in_a_row = min(self._throttles_in_a_row + 1, 16)
            seconds = 2**self._throttles_in_a_row / self._limit.per_second
            seconds = min(seconds, MAX_BACKOFF_SECONDS) * random.uniform(0.5, 1.0)
            self._tokens = min(self._tokens, 1 - seconds * self._limit.per_second)

    def _refill(self, now: float) -> None:
        gained = max(0.0, now - self._refilled_at) * self._limit.per_second
        self._tokens, self._refilled_at = min(self._limit.burst, self._tokens + gained), now


def _priority(request: Request) -> int:
    """Return a request's rank in the queue. On-demand is first, since the deadline needs it."""
    if request.boot is None:
        return 2
    return 0 if request.mode is Mode.ON_DEMAND else 1
