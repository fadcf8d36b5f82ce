"""This module runs many transfers at once on threads, in bounded memory."""

from __future__ import annotations

import contextlib
import itertools
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

WORKERS = 8
"""This many large transfers run at once. Each holds one blob, so this also bounds memory."""
SLOTS = 128
SLOT_BYTES = 2**20
"""A transfer takes one slot, and one more per this many bytes, so small ones run 128 at a time."""
_sharers: set[object] = set()
_is_sequential = ContextVar("is_sequential", default=False)


@contextlib.contextmanager
def sequentially() -> Iterator[None]:
    """Use no threads within this block, so that a simulation's events keep their order."""
    token = _is_sequential.set(True)
    try:
        yield
    finally:
        _is_sequential.reset(token)


def for_each(action: Callable[[T], object], items: Iterable[T]) -> None:
    """Call `action` on each item, on several threads.

    After an error no more calls start, and the error is raised once the running ones have ended.
    """
    remaining = iter(items)
    first = list(itertools.islice(remaining, 3))
    if len(first) < 3 or _is_sequential.get():  # For so few, threads cost more than they save.
        for item in itertools.chain(first, remaining):
            action(item)
        return
    with ThreadPoolExecutor(WORKERS) as pool:
        running: set[Future[object]] = set()
        for item in itertools.chain(first, remaining):
            if len(running) == WORKERS:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for future in done:
                    future.result()
            running.add(pool.submit(action, item))
        for future in running:
            future.result()


def for_each_object(
    action: Callable[[T], object], items: Iterable[T], size_of: Callable[[T], int]
) -> None:
    """Call `action` on each object in parallel, with more calls at once for smaller objects.

    A small object's transfer is limited by latency and not by bandwidth. Concurrent calls of this
    function share `SLOTS` equally, and each may always make `WORKERS` requests at once.
    """
    remaining = iter(items)
    first = list(itertools.islice(remaining, WORKERS + 1))
    if len(first) <= WORKERS or _is_sequential.get():
        return for_each(action, itertools.chain(first, remaining))
    finished: queue.SimpleQueue[Future[object]] = queue.SimpleQueue()
    running: dict[Future[object], int] = {}
    used = 0
    with _sharing_slots(), ThreadPoolExecutor(SLOTS) as pool:
        for item in itertools.chain(first, remaining):
            slots = min(1 + size_of(item) // SLOT_BYTES, SLOTS // WORKERS)
            while not finished.empty() or (
                len(running) >= WORKERS and used + slots > SLOTS // len(_sharers)
            ):
                future = finished.get()
                used -= running.pop(future)
                future.result()
            future = pool.submit(action, item)
            running[future] = slots
            used += slots
            future.add_done_callback(finished.put)
        for future in running:
            future.result()
    return None


@contextlib.contextmanager
def _sharing_slots() -> Iterator[None]:
    _sharers.add(call := object())
    try:
        yield
    finally:
        _sharers.remove(call)
