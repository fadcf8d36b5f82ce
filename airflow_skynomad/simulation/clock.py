"""This event loop's clock jumps to the next timer, so that days pass in milliseconds."""

from __future__ import annotations

import asyncio
import selectors
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


class _SkippingSelector(selectors.SelectSelector):
    """This selector advances the virtual time wherever a real one would wait."""

    now = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None:
            raise RuntimeError("Every task is waiting for another, or for real input.")
        self.now += timeout
        return []


class _VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._skipper = _SkippingSelector()
        super().__init__(self._skipper)
        # After some days a float cannot resolve a nanosecond, and timers would never fire.
        self._clock_resolution = 1e-6

    def time(self) -> float:
        return self._skipper.now


def virtual_now() -> float:
    """Return the virtual seconds since `run_virtually` began."""
    return asyncio.get_running_loop().time()


def run_virtually(main: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine as `asyncio.run` does, but on a virtual clock.

    It must use no threads, so that the same input always gives the same order of events.
    """
    with asyncio.Runner(loop_factory=_VirtualLoop) as runner:
        return runner.run(main)
