"""An event loop whose clock jumps to the next timer, so that days pass in milliseconds."""

from __future__ import annotations

import asyncio
import selectors
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


class _Skipper(selectors.SelectSelector):
    """Where a real selector would wait, this one moves the time on."""

    now = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None:
            raise RuntimeError("Every task is waiting for another, or for real input.")
        self.now += timeout
        return []


class _VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._skipper = _Skipper()
        super().__init__(self._skipper)
        # Days in, a float no longer holds the real clock's nanosecond, and timers would not fire.
        self._clock_resolution = 1e-6

    def time(self) -> float:
        return self._skipper.now


def virtual_now() -> float:
    """Seconds since `run_virtually` began."""
    return asyncio.get_running_loop().time()


def run_virtually(main: Coroutine[Any, Any, T]) -> T:
    """As `asyncio.run`. The same input gives the same order of events, as no thread may be used."""
    with asyncio.Runner(loop_factory=_VirtualLoop) as runner:
        return runner.run(main)
