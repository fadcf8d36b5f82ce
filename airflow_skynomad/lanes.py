"""A trigger makes all its calls to Airflow through this module, for connections, states and XComs.

All of a triggerer's triggers share one socket to one thread of Airflow's. Before 3.2.2, a call
corrupts that socket and kills the triggerer if it comes from a thread that asgiref did not start,
or if it is cancelled before its answer. So each call runs through asgiref, and a caller that stops
waiting never cancels it. Each kind of call has its own queue, called a lane, so that no call waits
behind another kind.
"""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import functools
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any, TypeVar

from asgiref.sync import sync_to_async

from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.version_compat import avoid_deadlock_in

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Lane:
    """A lane is the queue for one kind of call to Airflow, with its own limits."""

    width: int
    """This many calls may run at once."""
    patience_seconds: float
    """A caller waits this long in all, for its turn and for the answer."""
    rest: float = 0.0
    """After a call, the lane pauses for this multiple of its duration, to let others in."""


CREDENTIALS = Lane(width=4, patience_seconds=60)
KILLS = Lane(width=2, patience_seconds=60)
ENDS = Lane(width=1, patience_seconds=300)
NEWS = Lane(width=1, patience_seconds=300, rest=1)
ROUTINE = Lane(width=1, patience_seconds=900, rest=4)
_LONGEST_REST_SECONDS = 2.0
_THREAD_NAME = "skynomad-airflow"
_SHUTTING_DOWN = "Airflow cannot be asked, since the triggerer is shutting down."


class NoAnswer(SkyNomadError):
    """Airflow did not answer a call in time, or the triggerer is shutting down."""

    may_pass = True


class _Threads(Executor):
    """This executor uses daemon threads, so that an unanswered call cannot keep the process alive.

    Starting a thread blocks until that thread has had the GIL, which would stall the event loop. So
    threads are reused, and the last idle one starts a spare before it makes its call.
    """

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._others_idle = threading.Semaphore(0)
        self._add_thread()

    def submit(self, call: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future: Future[T] = Future()
        future.set_running_or_notify_cancel()

        def run() -> None:
            try:
                future.set_result(call(*args, **kwargs))
            except BaseException as error:
                future.set_exception(error)

        self._calls.put(run)
        return future

    def shutdown(self, wait: bool = False, *, cancel_futures: bool = False) -> None:
        """Let the threads exit once they have made the submitted calls. This never waits."""
        self._calls.put(None)

    def _add_thread(self) -> None:
        threading.Thread(target=self._serve, name=_THREAD_NAME, daemon=True).start()

    def _serve(self) -> None:
        while run := self._calls.get():
            is_replaced = self._others_idle.acquire(blocking=False)
            if not is_replaced:
                with contextlib.suppress(RuntimeError):  # At the thread limit, calls queue.
                    self._add_thread()
                    is_replaced = True
            run()
            del run  # It holds the call's arguments and its answer.
            if is_replaced:
                self._others_idle.release()
        self._calls.put(None)  # This tells the next thread to exit too.


class _Lanes:
    """This holds the lanes and the threads of one event loop."""

    def __init__(self) -> None:
        self._busy: dict[Lane, asyncio.Semaphore] = {}
        self._calls: set[asyncio.Task[Any]] = set()
        # Airflow tells a trigger nothing of a shutdown, but then every task is cancelled at once.
        self._sentinel = asyncio.create_task(asyncio.Event().wait(), context=contextvars.Context())
        self._threads: Any = _Threads()  # asgiref asks for a pool, and uses only `submit`.
        self._sentinel.add_done_callback(lambda _: self._threads.shutdown())
        avoid_deadlock_in(_THREAD_NAME)

    @property
    def is_shut(self) -> bool:
        return bool(self._sentinel.cancelling())

    async def ask(self, lane: Lane, call: Callable[[], T]) -> T:
        if self.is_shut:
            raise NoAnswer(_SHUTTING_DOWN)
        busy = self._busy.setdefault(lane, asyncio.Semaphore(lane.width))
        try:
            async with asyncio.timeout(lane.patience_seconds) as limit:
                await busy.acquire()
                if self.is_shut:
                    busy.release()
                    raise NoAnswer(_SHUTTING_DOWN)
                in_thread = sync_to_async(call, thread_sensitive=False, executor=self._threads)
                calling = asyncio.create_task(in_thread())
                self._calls.add(calling)
                calling.add_done_callback(functools.partial(self._end, lane, time.monotonic()))
                return await asyncio.shield(calling)
        except TimeoutError:
            if not limit.expired():
                raise
            raise NoAnswer(f"Airflow has not answered in {lane.patience_seconds:g} s.") from None

    def _end(self, lane: Lane, began_at: float, calling: asyncio.Task[Any]) -> None:
        self._calls.discard(calling)
        with contextlib.suppress(asyncio.CancelledError):
            calling.exception()  # Mark any error as seen, since the caller may have left.
        rest = min(lane.rest * (time.monotonic() - began_at), _LONGEST_REST_SECONDS)
        calling.get_loop().call_later(rest, self._busy[lane].release)


_by_loop: dict[asyncio.AbstractEventLoop, _Lanes] = {}
"""This is not a context variable, because some threads start without the trigger's context."""
_one_at_a_time = threading.RLock()


def open_lanes() -> None:
    """Route every thread's calls to Airflow through the running event loop, until it closes."""
    if asyncio.get_running_loop() not in _by_loop:
        _by_loop[asyncio.get_running_loop()] = _Lanes()


def is_shutting_down() -> bool:
    """Return whether the triggerer is cancelling all its tasks in order to exit."""
    lanes = _by_loop.get(asyncio.get_running_loop())
    return lanes is not None and lanes.is_shut


async def ask(lane: Lane, call: Callable[[], T]) -> T:
    """Make a blocking call to Airflow in a thread, and return its result.

    If the caller is cancelled before its turn, the call is never made.
    """
    lanes = _by_loop.get(asyncio.get_running_loop())
    return await (lanes.ask(lane, call) if lanes else asyncio.to_thread(_directly, call))


def start(lane: Lane, call: Callable[[], T]) -> Future[T]:
    """Start a call to Airflow from any thread, and return its future.

    Outside a triggerer, the call is made before this returns.
    """
    for loop, lanes in list(_by_loop.items()):
        if not loop.is_closed():
            return asyncio.run_coroutine_threadsafe(lanes.ask(lane, call), loop)
    future: Future[T] = Future()
    try:
        future.set_result(_directly(call))
    except Exception as error:
        future.set_exception(error)
    return future


def _directly(call: Callable[[], T]) -> T:
    """Make the call under a lock, because before Airflow 3.2 a worker's socket has none."""
    with _one_at_a_time:
        return call()
