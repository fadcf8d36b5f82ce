"""Many transfers at once, in bounded memory."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import TypeVar

T = TypeVar("T")

WORKERS = 8
"""Each holds one blob, so this also bounds memory."""


def for_each(action: Callable[[T], object], items: Iterable[T]) -> None:
    """Stops at the first error, and raises it once nothing is running any more."""
    remaining = iter(items)
    first = list(itertools.islice(remaining, 3))
    if len(first) < 3:  # Threads would cost more than they save.
        for item in first:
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
