"""Estimates from a job's tqdm bars how long it will take. It does no I/O.

A bar's percentage says little: it may be of a download, an epoch, or the steps left after a resume.
Its time left does show that the job needs at least that long, though not that nothing follows.
So a bar can lengthen the expected work, and never shortens it.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from airflow_skynomad.agent.printed.lines import Line
from airflow_skynomad.agent.printed.numbers import read_number

_MIN_SHARE_OF_REST = 0.6
"""A bar counts only if it spans this share of the work that was expected to remain at its start."""
_MIN_SHARE_OF_ALL = 0.1
"""A bar must also span this share of all the expected work, or any would count in a late job."""
_WARM_UP_SECONDS, _WARM_UP_SHARE = 60.0, 0.05
"""A bar is ignored for 60 s or 5% of the expected work, whichever is less, but for at least 2 s."""
_SAME_START_SECONDS = 3.0
_MOST_BARS = 32

_COUNT, _TIME = r"\d[\d.]{0,20}[kMGT]?", r"\d{1,6}(?::\d\d){1,2}"
_DRAW = re.compile(rf"(?<![\d.])({_COUNT})/({_COUNT}) \[({_TIME})<({_TIME}|\?)[,\]]")


class Forecast(NamedTuple):
    """An estimate, made from the job's progress bars, of how much work the whole job takes."""

    at: float
    ends_at_work: float
    """The seconds of work that will be done when the bar is full, or 0 if no bar counts now."""
    expected_seconds: float

    def fraction(self, work_seconds: float) -> float | None:
        """Return the fraction done after this much work, or None if the bar should be full.

        The fraction grows between redraws, which are hours apart for a bar of epochs.
        """
        if work_seconds >= self.ends_at_work:
            return None
        return work_seconds / max(self.ends_at_work, self.expected_seconds)


class _Draw(NamedTuple):
    at: float
    done: float
    total: float
    elapsed: float
    remaining: float


@dataclass
class _Bar:
    last: _Draw
    moved: _Draw
    """The first draw that showed the current count. Logging may redraw a bar that has not moved."""
    older: _Draw
    newer: _Draw
    """This draw replaces `older`, from which the pace is measured, when the bar's age doubles."""
    is_repeat: bool
    """An earlier bar had the same total, so this one is likely an epoch, and more may follow."""
    ends_at_work: float = 0.0
    counts: bool = False

    def goes_on_with(self, draw: _Draw) -> bool:
        """Return whether a draw is of this bar, going by its total, count and start time.

        The description is not compared, because it often holds the loss.
        """
        last = self.last
        drift = (draw.at - draw.elapsed) - (last.at - last.elapsed)
        is_later = draw.done >= last.done and draw.elapsed >= last.elapsed
        return draw.total == last.total and is_later and abs(drift) <= _SAME_START_SECONDS

    def advance(self, draw: _Draw) -> None:
        if draw.done > self.newer.done and draw.elapsed >= max(1, 2 * self.newer.elapsed):
            self.older, self.newer = self.newer, draw
        if draw.done > self.last.done:
            self.moved = draw
        self.last = draw

    def seconds_left(self) -> float:
        """Return the bar's time left, at its pace over about the later half of its life.

        That leaves out the jump at a resume. tqdm's own figure follows the last few steps, so it
        misses the pauses for evaluation and then leaps after each.
        """
        moved, older = self.moved, self.older
        if moved.done <= older.done or moved.elapsed <= older.elapsed:
            return self.last.remaining
        step = (moved.elapsed - older.elapsed) / (moved.done - older.done)
        into_the_step = min(step, self.last.elapsed - moved.elapsed)
        return max(0.0, (moved.total - moved.done) * step - into_the_step)


class Bars:
    """Follows the tqdm bars in a job's output, and forecasts from those that span most of it."""

    advice = "Only a bar that spans most of `work` counts, and not one for each epoch"

    def __init__(
        self,
        expected_seconds: float,
        work_seconds: Callable[[float], float],
        speed: float = 1.0,
        earlier_seconds: float = 0.0,
    ) -> None:
        """Start with no bars. `earlier_seconds` is the total work that the checkpoint implies."""
        self._expected, self._earlier = expected_seconds, earlier_seconds
        self._work_seconds = work_seconds
        self._speed = speed
        self._warm_up = max(2.0, min(_WARM_UP_SECONDS, _WARM_UP_SHARE * expected_seconds / speed))
        self._bars: list[_Bar] = []
        self._unfinished: str | None = None

    def read(self, lines: Sequence[Line]) -> Iterator[Forecast]:
        """Yield a new forecast for each line that redraws a bar which counts."""
        for line in lines:
            found = _DRAW.search(line.text)
            # A draw ends its line only when the next one begins, and has been read by then.
            is_new = found and found[0] != self._unfinished
            self._unfinished = found[0] if found and not line.is_whole else None
            if found and is_new and (draw := _read_draw(line.at, found)):
                yield from self._follow(draw)

    def close(self) -> None:
        self._bars.clear()

    def _follow(self, draw: _Draw) -> Iterator[Forecast]:
        bar = next((bar for bar in reversed(self._bars) if bar.goes_on_with(draw)), None)
        if bar is None:
            is_repeat = any(each.last.total == draw.total for each in self._bars)
            if len(self._bars) >= _MOST_BARS:
                self._bars.remove(min(self._bars, key=lambda bar: (bar.counts, bar.last.at)))
            self._bars.append(bar := _Bar(draw, draw, draw, draw, is_repeat))
        bar.advance(draw)
        began = self._work_seconds(draw.at - draw.elapsed)
        bar.ends_at_work = self._work_seconds(draw.at) + bar.seconds_left() * self._speed
        # A repeat is judged from the command's start, or a late epoch would pass for the last.
        since = self._work_seconds(0.0) if bar.is_repeat else began
        least = max(
            _MIN_SHARE_OF_REST * (self._expected - since),
            _MIN_SHARE_OF_REST / 2 * (self._earlier - since),  # That was only an estimate of ours.
            _MIN_SHARE_OF_ALL * self._expected,
        )
        counted = bar.counts
        bar.counts = draw.elapsed >= self._warm_up and bar.ends_at_work - began >= least
        if counted or bar.counts:
            # A bar that has been silent for twice as long as it ran has been abandoned.
            live = [b for b in self._bars if b.counts and draw.at - b.last.at <= 2 * b.last.elapsed]
            yield Forecast(draw.at, max((b.ends_at_work for b in live), default=0), self._expected)


def _read_draw(at: float, found: re.Match[str]) -> _Draw | None:
    done, total = read_number(found[1]), read_number(found[2])
    if done is None or not total or done > total:
        return None
    return _Draw(at, done, total, _seconds(found[3]), _seconds(found[4].replace("?", "0")))


def _seconds(clock: str) -> float:
    return sum(int(part) * 60.0**place for place, part in enumerate(reversed(clock.split(":"))))
