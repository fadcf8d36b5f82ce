"""This module runs blocking calls in threads, and caches results for all jobs in a process."""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import os
import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from airflow_skynomad.checkpoints.parallel import WORKERS

T = TypeVar("T")

THREADS = 64
"""The main pool has this many threads. A few long copies would fill asyncio's default pool."""
SPARE_THREADS = 32
"""Calls that may be abandoned get a pool of this size, so that they cannot delay launches."""
CONNECTING_THREADS = 8
"""Jobs connect in a pool of this size, so that abandoned calls cannot delay a job's start."""
CONNECTIONS = (THREADS + SPARE_THREADS) * WORKERS
"""An SDK client may keep this many connections: enough for every thread's copy workers."""
LISTING_GAP_SECONDS = 1.0
"""The cloud is asked for its list of machines at most once in this time, even after launches."""
ERROR_SECONDS = 10.0
"""A failure is cached this long, so that not every job calls the cloud during an outage."""


@dataclass
class _Answer:
    future: Future[Any]
    max_age_seconds: float
    asked_at: float
    """The call starts at this time, which is in the future while it waits for a gap to pass."""
    gap_seconds: float | None = None
    """Once the result is invalidated, the next call waits until this long after this one began."""

    @property
    def is_stale(self) -> bool:
        if self.gap_seconds is not None:
            return True
        if not self.future.done():
            return False
        failed = self.future.exception() is not None
        limit = min(self.max_age_seconds, ERROR_SECONDS) if failed else self.max_age_seconds
        return time.monotonic() - self.asked_at >= limit


class _Process:
    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(THREADS, "skynomad")
        self.spare_pool = ThreadPoolExecutor(SPARE_THREADS, "skynomad-spare")
        self.connecting_pool = ThreadPoolExecutor(CONNECTING_THREADS, "skynomad-connecting")
        self.starting: Future[None] | None = None
        self.lock = threading.Lock()
        self.answers: dict[Hashable, _Answer] = {}


_process = _Process()


def reset() -> None:
    """Replace the thread pools and empty the cache, as a forked child process must."""
    global _process
    _process = _Process()


os.register_at_fork(after_in_child=reset)


def start_threads() -> None:
    """Start every pool thread in the background, for a process that may drive hundreds of jobs.

    A pool that grows as it is used blocks the loop until each new thread has had the GIL.
    """
    if not _process.starting:
        starting: Future[None] = Future()
        starting.set_running_or_notify_cancel()
        with contextlib.suppress(RuntimeError):
            threading.Thread(target=_fill_pools, args=(_process, starting), daemon=True).start()
            _process.starting = starting


def _fill_pools(process: _Process, starting: Future[None]) -> None:
    all_started = threading.Event()
    try:
        # At the process's thread limit, make do with the threads that have started.
        with contextlib.suppress(RuntimeError):
            for pool, threads in (
                (process.pool, THREADS),
                (process.spare_pool, SPARE_THREADS),
                (process.connecting_pool, CONNECTING_THREADS),
            ):
                for _ in range(threads):
                    pool.submit(all_started.wait)
    finally:
        all_started.set()
        starting.set_result(None)


async def _threads_started() -> None:
    """Wait for `start_threads` to finish, because it holds a pool's lock during each start."""
    if (starting := _process.starting) and not starting.done():
        await asyncio.wrap_future(starting)


async def in_thread(call: Callable[[], T]) -> T:
    """Run a blocking call in the main pool, in the caller's context so that logs reach its task."""
    return await _in(_process.pool, call)


async def in_spare_thread(call: Callable[[], T]) -> T:
    """Run a blocking call that may be abandoned. If it is cancelled while queued, it never runs."""
    return await _in(_process.spare_pool, call)


async def in_connecting_thread(call: Callable[[], T]) -> T:
    """Run a blocking call that connects a job to its clouds, in the pool kept for that."""
    return await _in(_process.connecting_pool, call)


async def _in(pool: ThreadPoolExecutor, call: Callable[[], T]) -> T:
    await _threads_started()
    return await asyncio.wrap_future(pool.submit(contextvars.copy_context().run, call))


async def shared(key: Hashable, max_age_seconds: float, call: Callable[[], T]) -> T:
    """Return a blocking call's result, which is cached for all callers with the same key."""
    await _threads_started()
    answer, is_ours = _claim(key, max_age_seconds)
    if is_ours:
        _process.pool.submit(contextvars.copy_context().run, _call_and_store, answer, call)
    future: Future[T] = answer.future
    # One caller being cancelled must not cancel the others.
    return future.result() if future.done() else await asyncio.wrap_future(future)


def shared_blocking(key: Hashable, max_age_seconds: float, call: Callable[[], T]) -> T:
    """Return a call's cached result as `shared` does, but block the current thread."""
    answer, is_ours = _claim(key, max_age_seconds)
    if is_ours:
        _call_and_store(answer, call)
    future: Future[T] = answer.future
    return future.result()


def forget(key: Hashable, gap_seconds: float = 0.0) -> None:
    """Invalidate a cached result, for example after changing what it describes.

    The next call starts no sooner than `gap_seconds` after the last one began.
    """
    with _process.lock:
        answer = _process.answers.get(key)
        if answer and answer.asked_at <= time.monotonic():
            answer.gap_seconds = gap_seconds


def _claim(key: Hashable, max_age_seconds: float) -> tuple[_Answer, bool]:
    with _process.lock:
        last, ask_at = _process.answers.get(key), time.monotonic()
        if last and not last.is_stale:
            return last, False
        if last and last.gap_seconds:
            ask_at = max(ask_at, last.asked_at + last.gap_seconds)
        answer = _process.answers[key] = _Answer(Future(), max_age_seconds, ask_at)
        answer.future.set_running_or_notify_cancel()
        return answer, True


def _call_and_store(answer: _Answer, call: Callable[[], object]) -> None:
    try:
        if (early := answer.asked_at - time.monotonic()) > 0:
            time.sleep(early)
        answer.future.set_result(call())
    except BaseException as error:
        answer.future.set_exception(error)
