"""A zone's history records what was seen of its spot capacity, with repeats merged into spans."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

MAX_SPANS = 400


class Seen(StrEnum):
    """This says what one observation showed about a zone's spot capacity."""

    AVAILABLE = "available"
    """A probe or a launch succeeded, or our machine is still running."""
    UNAVAILABLE = "unavailable"
    """A probe or a launch found no capacity, or our machine was preempted."""
    LEFT = "left"
    """We ended our own machine, which says nothing of how long it would have lived."""


@dataclass(frozen=True, slots=True)
class Span:
    """A span is a run of consecutive observations of a zone that all showed the same."""

    seen: Seen
    first_hours: float
    last_hours: float


def observe(spans: Sequence[Span], seen: Seen, at_hours: float) -> tuple[Span, ...]:
    """Return the history with one more observation. Only the newest `MAX_SPANS` spans are kept."""
    if spans:
        last = spans[-1]
        if last.first_hours < 0 <= at_hours and last.seen is not Seen.LEFT:
            # Observations from before the job's start get less weight, so no span may cross it.
            return observe(observe(spans, Seen.LEFT, last.last_hours), seen, at_hours)
        # A preemption may be reported after a later probe. Keep the times in order anyway.
        at_hours = max(at_hours, last.last_hours)
        if last.seen is seen:
            return (*spans[:-1], Span(seen, last.first_hours, at_hours))
    return (*spans[1 - MAX_SPANS :], Span(seen, at_hours, at_hours))
