"""A zone's observations, kept as runs of equal ones so that they stay small."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

MAX_SPANS = 400


class Seen(StrEnum):
    AVAILABLE = "available"
    """A probe or a launch succeeded, or our machine is still running."""
    UNAVAILABLE = "unavailable"
    """A probe or a launch found no capacity, or our machine was preempted."""
    LEFT = "left"
    """We ended our own machine, which says nothing of how long it would have lived."""


@dataclass(frozen=True, slots=True)
class Span:
    """Consecutive observations that all saw the same."""

    seen: Seen
    first_hours: float
    last_hours: float


def observe(spans: Sequence[Span], seen: Seen, at_hours: float) -> tuple[Span, ...]:
    """The history with one more observation, dropping the oldest past `MAX_SPANS`."""
    if spans:
        last = spans[-1]
        if last.first_hours < 0 <= at_hours and last.seen is not Seen.LEFT:
            # What others saw before the job's start is weighed apart, so no span crosses it.
            return observe(observe(spans, Seen.LEFT, last.last_hours), seen, at_hours)
        # A preemption can be learnt of after a later probe; time still never runs backwards.
        at_hours = max(at_hours, last.last_hours)
        if last.seen is seen:
            return (*spans[:-1], Span(seen, last.first_hours, at_hours))
    return (*spans[1 - MAX_SPANS :], Span(seen, at_hours, at_hours))
