"""Buffers the job's output until it is sent. It does no I/O."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable

from airflow_skynomad.agent.limits import (
    BURST_BYTES,
    BYTES_PER_SECOND,
    LEAST_LINE_BYTES,
    LINE_BYTES,
)
from airflow_skynomad.agent.mask import Mask

BAR_SECONDS = 30.0
LAST_LINES = 20


class Log:
    """A `Log` splits output into lines, masks secrets, and drops lines beyond the rate limit."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.mask = Mask()
        self.fed_bytes = 0
        self._clock = clock
        self._lock = threading.Lock()
        self._partial = b""
        self._lines: list[str] = []
        self._waiting_bytes = 0
        self._last: deque[str] = deque(maxlen=LAST_LINES)
        self._allowance = float(BURST_BYTES)
        self._fed_at = self._bar_at = clock()
        self._dropped = 0

    @property
    def last_lines(self) -> tuple[str, ...]:
        with self._lock:
            return tuple(line[:1000] for line in self._last)

    @property
    def has_unsent(self) -> bool:
        with self._lock:
            return bool(self._lines or self._partial or self._dropped)

    def feed(self, data: bytes) -> None:
        with self._lock:
            now = self._clock()
            self.fed_bytes += len(data)
            earned = (now - self._fed_at) * BYTES_PER_SECOND
            self._allowance, self._fed_at = min(BURST_BYTES, self._allowance + earned), now
            *lines, partial = (self._partial + data).split(b"\n")
            for line in lines:
                self._add(line)
            # A progress bar redraws its line for hours, so it is shown only now and then.
            drawn, redraw, current = partial.rstrip(b"\r").rpartition(b"\r")
            if drawn and now - self._bar_at >= BAR_SECONDS:
                self._bar_at = now
                self._add(drawn)
            kept = LINE_BYTES + 2 + self.mask.longest
            self._partial = (redraw + current)[:kept] + b"\r" * partial.endswith(b"\r")

    def end_line(self) -> None:
        with self._lock:
            if self._partial:
                self._add(self._partial)
                self._partial = b""

    def say(self, line: str) -> None:
        """Add a line of the agent's own."""
        with self._lock:
            self._lines.append(f"[skynomad] {self.mask.text(line)}")

    def take(self) -> bytes:
        """Remove the buffered lines and return them as UTF-8."""
        with self._lock:
            self._note_dropped()
            lines, self._lines, self._waiting_bytes = self._lines, [], 0
        return "".join(f"{line}\n" for line in lines).encode(errors="replace")

    def _add(self, raw: bytes) -> None:
        raw = raw.rstrip(b"\r").rpartition(b"\r")[2]
        line = self.mask.start(raw, LINE_BYTES) + " [cut]" * (len(raw) > LINE_BYTES)
        self._last.append(line)
        cost = max(min(len(raw), LINE_BYTES) + 1, LEAST_LINE_BYTES)
        if cost > self._allowance or self._waiting_bytes > 4 * BURST_BYTES:
            self._dropped += 1
            return
        self._allowance -= cost
        self._waiting_bytes += cost
        self._lines.append(line)

    def _note_dropped(self) -> None:
        if self._dropped:
            self._lines.append(
                f"[skynomad] {self._dropped:,} lines were dropped: the log takes up to "
                f"{BYTES_PER_SECOND // 1000} kB or {BYTES_PER_SECOND // LEAST_LINE_BYTES} lines "
                "a second."
            )
            self._dropped = 0
