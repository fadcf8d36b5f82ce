"""This module limits the processor time that requests for many objects take from a triggerer.

An SDK spends a millisecond or two of Python on each request. A hundred threads that made them at
full speed would keep the GIL from the event loop, and so from every other job.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Collection
from typing import TypeVar

from airflow_skynomad.checkpoints.files import SMALL_BYTES
from airflow_skynomad.checkpoints.parallel import WORKERS, for_each_object

T = TypeVar("T")

CORE_SHARE = 0.75
"""The paced calls of all jobs may together use this share of one core."""
_CATCH_UP_SECONDS = 0.02
"""Later calls may start early by up to this much, to make up for a sleep that overran."""
_MOST_CALL_SECONDS = 0.02
"""A call counts for at most this long. A longer one is moving bytes, which frees the GIL."""


class _Turns:
    """This spaces out the paced calls of the whole process."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._next_at = 0.0

    def wait(self, cpu_seconds: float) -> None:
        with self._lock:
            now = time.monotonic()
            at = max(self._next_at, now - _CATCH_UP_SECONDS)
            self._next_at = at + cpu_seconds / CORE_SHARE
        if at > now:
            time.sleep(at - now)


_turns = _Turns()


def paced(action: Callable[[T], object], count: int) -> Callable[[T], object]:
    """Return a version of an action, to be called `count` times, that waits for its turn.

    A job with only a few objects does not wait behind those that have many.
    """
    if count <= WORKERS:
        return action
    usual_seconds = 0.001

    def in_turn(item: T) -> None:
        nonlocal usual_seconds
        _turns.wait(usual_seconds)
        began = time.thread_time()
        action(item)
        spent = min(time.thread_time() - began, _MOST_CALL_SECONDS)
        usual_seconds += (spent - usual_seconds) / 16

    return in_turn


def for_each_paced(
    action: Callable[[T], object], items: Collection[T], size_of: Callable[[T], int]
) -> None:
    """Call `action` on each item in parallel, within the triggerer's share of the processor.

    Large objects take few requests, so a checkpoint never waits behind another job's small files.
    """
    in_turn = paced(action, len(items))
    for_each_object(
        lambda item: (action if size_of(item) > SMALL_BYTES else in_turn)(item), items, size_of
    )
