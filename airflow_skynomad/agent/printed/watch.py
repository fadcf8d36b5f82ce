"""Reads the job's progress from its output, in a background thread that nothing waits for."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable

from airflow_skynomad.agent.background import in_background
from airflow_skynomad.agent.printed.bars import Bars
from airflow_skynomad.agent.printed.counter import Counter
from airflow_skynomad.agent.printed.lines import Lines
from airflow_skynomad.agent.printed.pattern import TQDM
from airflow_skynomad.agent.printed.search import Unusable
from airflow_skynomad.agent.protocol import Orders
from airflow_skynomad.agent.run.progress import Progress

_LEAST_REST_SECONDS, _MOST_REST_SECONDS = 0.05, 30.0
_REST_FACTOR = 20
"""After each read, the thread sleeps this many times as long as the read took."""
_OVERDUE_SHARE = 0.4
"""The user is warned if no progress is found within this share of the expected work.
Even a bar of only three epochs has moved by then."""
_OVERDUE_SHARE_HERE = 0.1
"""The warning of missing progress also waits until this machine has done this share of the work."""


class OutputWatch:
    """Passes the progress that the command prints to `Progress`, and warns if it finds none."""

    def __init__(
        self, orders: Orders, progress: Progress, rank: int, warn: Callable[[str | None], None]
    ) -> None:
        self._orders = orders
        self._progress = progress
        self._rank = rank
        self._warn = warn
        self._lines = Lines()
        self._fed = threading.Event()
        self._has_found = False
        if text := orders.program.progress:
            if rank:  # Other ranks may print nothing, and must not keep a stale restored fraction.
                progress.forget_printed()
            in_background(lambda: self._watch(text))

    def feed(self, data: bytes) -> None:
        """Queue a piece of the command's output for the background thread to read."""
        if self._orders.program.progress:
            self._lines.feed(time.time(), data)
            self._fed.set()

    def _watch(self, text: str) -> None:
        try:
            with contextlib.closing(self._bars() if text == TQDM else Counter(text)) as reader:
                while True:
                    self._read(reader)
        except Exception as error:
            why = error if isinstance(error, Unusable) else f"failed: {error!r}"
            self._progress.forget_printed()
            if not self._progress.has_file():
                self._warn(f"the `progress` pattern {why}. It is ignored, and `work` stands")

    def _read(self, reader: Bars | Counter) -> None:
        self._fed.wait(1.0)
        self._fed.clear()
        began = time.monotonic()
        if lines := self._lines.take():
            for reading in reader.read(lines):
                self._progress.note_printed(reading)
                self._has_found = True
        silence = f"`progress` has found nothing usable in the output. {reader.advice}"
        self._warn(silence if self._is_overdue() else None)
        rest = _REST_FACTOR * (time.monotonic() - began)
        time.sleep(min(max(_LEAST_REST_SECONDS, rest), _MOST_REST_SECONDS))

    def _bars(self) -> Bars:
        orders, restored, earlier = self._orders, self._orders.restore, 0.0
        if restored and restored.fraction:
            earlier = restored.work_seconds / restored.fraction
        expected = orders.program.expected_seconds
        return Bars(expected, self._progress.work_seconds, orders.speed, earlier)

    def _is_overdue(self) -> bool:
        expected, restored = self._orders.program.expected_seconds, self._orders.restore
        if self._has_found or self._rank or not expected:
            return False
        done = self._progress.work_seconds(time.time())
        here = done - (restored.work_seconds if restored else 0.0)
        without = here if restored and restored.fraction is not None else done
        is_late = without >= _OVERDUE_SHARE * expected and here >= _OVERDUE_SHARE_HERE * expected
        return is_late and not self._progress.has_file()
