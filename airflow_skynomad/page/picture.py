"""Lays out a job's chart, with its progress above and a lane for each zone below."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise

from airflow_skynomad.page.view import Stint, View
from airflow_skynomad.scheduler.state.timeline import Fate, ProbeMark

_MINUTE, _HOUR, _DAY = 60, 3600, 86400
_TICK_SECONDS = (
    *(1, 2, 5, 10, 15, 30),
    *(count * _MINUTE for count in (1, 2, 5, 10, 15, 30)),
    *(count * _HOUR for count in (1, 2, 3, 6, 12)),
)
WIDTHS = (800, 540, 320)
"""A page holds the chart at each width and shows the one that fits, so that text keeps its size."""
_TICK_WIDTH = 90
_LANE_HEIGHT, _PROBED_LANE_HEIGHT = 28, 14
_LABEL_SHARE, _LETTER_WIDTH = 0.33, 6.6
_SMALLEST_SHARE = 0.3
"""If a job takes less than this share of its window, the time axis ends before the deadline."""


@dataclass(frozen=True)
class Lane:
    """A `Lane` is one zone's horizontal band in the chart."""

    label: str
    top: int
    height: int
    is_used: bool

    @property
    def middle(self) -> float:
        return self.top + self.height / 2


class Picture:
    """A `Picture` computes the SVG coordinates of a job's chart at one width."""

    gpu_top, gpu_floor = 8, 88
    """The vertical bounds of the separate GPU chart, which shares the time axis."""

    def __init__(self, view: View, width: int = WIDTHS[0]) -> None:
        self._view, summary = view, view.summary
        self.width, self.right, self.is_narrow = width, width - 16, width < WIDTHS[0]
        self.top = 40 if self.is_narrow else 24
        self.floor = self.top + 150
        # Refused launches are drawn as failed probes, since some policies never probe.
        self.marks = view.probes + [
            ProbeMark(turn.at, each.zone, had_capacity=False)
            for turn in view.turns
            for each in turn.candidates
            if each.fate is Fate.REFUSED
        ]
        self.lanes = self._lanes()
        labels = (len(lane.label) for lane in self.lanes.values())
        self.left = max(48, 16 + round(_LETTER_WIDTH * max(labels, default=0)))
        self.bottom = max(
            (each.top + each.height for each in self.lanes.values()), default=self.floor + 26
        )
        self._start = summary.started_at
        busy = max(view.as_of, view.expected_finish or 0) - self._start
        window = summary.deadline_at - self._start
        self.shows_deadline = window > 0 and busy >= _SMALLEST_SHARE * window
        self._span = max(1.0, 1.03 * max(busy, window if self.shows_deadline else 0))

    def x(self, at: float) -> float:
        return round(self.left + (at - self._start) / self._span * (self.right - self.left), 1)

    def y(self, work_seconds: float) -> float:
        share = min(1.0, work_seconds / self._view.work_seconds)
        return round(self.floor - share * (self.floor - self.top), 1)

    def bar(self, since: float, until: float | None) -> dict[str, float]:
        """Return a bar's x and width, never too thin to see.

        With no end, it reaches the present.
        """
        width = self.x(self._view.as_of if until is None else until) - self.x(since)
        return {"x": self.x(since), "width": round(max(1.5, width), 1)}

    @property
    def ticks(self) -> list[tuple[float, str]]:
        least = self._span * _TICK_WIDTH / (self.right - self.left)
        step = next((s for s in _TICK_SECONDS if s >= least), math.ceil(least / _DAY) * _DAY)
        form = "%H:%M:%S" if step < _MINUTE else "%H:%M" if self._span < _DAY else "%b %d %H:%M"
        times = range(math.ceil(self._start / step) * step, int(self._start + self._span), step)
        return [(self.x(at), datetime.fromtimestamp(at, UTC).strftime(form)) for at in times]

    @property
    def done_line(self) -> str:
        return self._points([(each.at, each.done_seconds) for each in self._view.samples])

    @property
    def saved_line(self) -> str:
        """The SVG points of the saved work, drawn as steps since each save happens at once."""
        points = [(self._start, 0.0)]
        for sample in self._view.samples:
            points += [(sample.at, points[-1][1]), (sample.at, sample.saved_seconds)]
        return self._points(points)

    @property
    def expected_line(self) -> str:
        view = self._view
        if view.expected_finish is None or not view.samples:
            return ""
        last = view.samples[-1]
        return self._points(
            [(last.at, last.done_seconds), (view.expected_finish, view.work_seconds)]
        )

    @property
    def safety_net(self) -> str:
        """The SVG polygon in which the unsaved work and the reserve no longer fit the deadline."""
        view, deadline = self._view, self._view.summary.deadline_at
        work, last = view.work_seconds, deadline - view.reserve_seconds
        if not self.shows_deadline:
            return ""
        first = max(self._start, last - work)
        edge = [(first, 0.0), (first, first - (last - work)), (max(first, last), work)]
        return self._points([*edge, (deadline, work), (deadline, 0)])

    @property
    def moves(self) -> list[tuple[Stint, Stint]]:
        return [(old, new) for old, new in pairwise(self._view.stints) if old.zone != new.zone]

    def gpu_y(self, percent: float) -> float:
        return round(self.gpu_floor - min(100, percent) / 100 * (self.gpu_floor - self.gpu_top), 1)

    def gpu_lines(self, figure: str) -> list[str]:
        """Return SVG points for a GPU figure, as one line per machine so that gaps stay blank."""
        lines, view = defaultdict(list), self._view
        starts = [stint.launched_at for stint in view.stints]
        for each in view.gpu_samples:
            lines[bisect_right(starts, each.at)].append(
                f"{self.x(each.at)},{self.gpu_y(getattr(each, figure))}"
            )
        # The first point is repeated, since SVG does not draw a line of one point.
        return [" ".join([points[0], *points]) for points in lines.values()]

    def _points(self, points: list[tuple[float, float]]) -> str:
        return " ".join(f"{self.x(at)},{self.y(work)}" for at, work in points)

    def _lanes(self) -> dict[str, Lane]:
        """Return a lane for each zone. Zones that ran the job come first, and others are thin."""
        used = dict.fromkeys(stint.zone for stint in self._view.stints)
        probed = sorted({mark.zone for mark in self.marks} - used.keys())
        lanes, top = {}, self.floor + 28
        longest = min(26, int(_LABEL_SHARE * self.width / _LETTER_WIDTH))
        for zone in [*used, *probed]:
            height = _LANE_HEIGHT if zone in used else _PROBED_LANE_HEIGHT
            label = zone if len(zone) <= longest else f"…{zone[1 - longest :]}"
            lanes[zone] = Lane(label, top, height, zone in used)
            top += height
        return lanes
