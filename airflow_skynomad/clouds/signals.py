"""This module fetches a cloud's spot capacity scores in the background, so that no job waits."""

from __future__ import annotations

import contextvars
import logging
import math
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from time import monotonic
from typing import Generic, TypeVar

from airflow_skynomad.clouds.calls import shared_blocking

log = logging.getLogger(__name__)

T = TypeVar("T")

REFRESH_SECONDS = 600.0
EXPIRY_SECONDS = 1800.0
LONGEST_PAUSE_SECONDS = 6 * 3600.0
CALLS_AT_ONCE = 4
"""Each account has at most this many score requests in flight."""
THREAD_NAME = "skynomad-signal"


@dataclass(frozen=True)
class _Reading(Generic[T]):
    value: T | None = None
    error: str = ""
    asked_at: float = -math.inf
    pause_seconds: float = REFRESH_SECONDS


class _CachedLookUp(Generic[T]):
    """This holds the latest result of one look-up, which all jobs in the process share."""

    def __init__(self) -> None:
        self.reading: _Reading[T] = _Reading()
        self._asking = threading.Lock()

    def refresh(self, look_up: Callable[[], T], semaphore: threading.Semaphore) -> None:
        if not self._asking.acquire(blocking=False):
            return
        if monotonic() - self.reading.asked_at < self.reading.pause_seconds:
            self._asking.release()
            return
        # Use a daemon thread. In the pool, a hung call would delay launches and the process's exit.
        run, arguments = contextvars.copy_context().run, (self._ask, look_up, semaphore)
        try:
            threading.Thread(target=run, args=arguments, name=THREAD_NAME, daemon=True).start()
        except RuntimeError:  # The process is out of threads, or is ending.
            self._asking.release()

    def _ask(self, look_up: Callable[[], T], semaphore: threading.Semaphore) -> None:
        try:
            with semaphore:
                asked_at = monotonic()
                self.reading = _Reading(look_up(), asked_at=asked_at)
        except Exception as error:
            pause = min(2 * self.reading.pause_seconds, LONGEST_PAUSE_SECONDS)
            self.reading = _Reading(None, str(error) or repr(error), monotonic(), pause)
        finally:
            self._asking.release()


class Signal(Generic[T]):
    """A `Signal` gives one job an account's cached capacity scores, and warns once on errors."""

    def __init__(self, account: Hashable) -> None:
        self._account = account
        self._has_warned = False

    def read(self, place: str, asked: Hashable, look_up: Callable[[], T]) -> T | None:
        """Return the cached score, or None if missing or old. Refresh it in a thread if due."""
        key = "signal", self._account
        semaphore = shared_blocking(key, math.inf, lambda: threading.Semaphore(CALLS_AT_ONCE))
        cached: _CachedLookUp[T] = shared_blocking((key, place, asked), math.inf, _CachedLookUp)
        reading = cached.reading
        cached.refresh(look_up, semaphore)
        if reading.error and not self._has_warned:
            self._has_warned = True
            log.warning("Going on without a capacity score for %s: %s", place, reading.error)
        return reading.value if monotonic() - reading.asked_at < EXPIRY_SECONDS else None
