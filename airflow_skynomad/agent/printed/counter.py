"""Reads the fraction done from the job's output with the user's own regular expression."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from airflow_skynomad.agent.printed.lines import Line
from airflow_skynomad.agent.printed.pattern import Pattern
from airflow_skynomad.agent.printed.search import Search, Unusable

_MAX_FALL = 0.2
"""The fraction done may fall this far, as after a rollback or when workers print out of order."""
_OVERSHOOT = 1.05
"""The fraction done may rise this high, since a loop may go a few steps past its total."""


class Count(NamedTuple):
    """A fraction done that the user's pattern found in the output, and when it was printed."""

    at: float
    value: float

    def fraction(self, work_seconds: float) -> float:
        return self.value


class Counter:
    """Finds the fraction done with the user's pattern, and checks that it is the whole job's."""

    advice = "Compare it with a line of this log"

    def __init__(self, text: str) -> None:
        try:
            self._pattern = Pattern(text)
        except ValueError as error:  # This Python may be older than Airflow's.
            raise Unusable(f"on this machine's Python {error}") from None
        self._search = Search(text)
        self._highest = 0.0

    def read(self, lines: Sequence[Line]) -> Iterator[Count]:
        """Yield the fraction in each matching line. Raise `Unusable` if it overshoots or falls."""
        whole = [line for line in lines if line.is_whole]  # 5/10 may be the start of 5/1000.
        for index, spans in self._search.find([line.text for line in whole]):
            value = self._pattern.fraction(whole[index].text, spans)
            if value is None:
                continue
            if not value <= _OVERSHOOT:
                raise Unusable(
                    f"found {value:.0%} done. It needs a count and its total, a fraction up to 1, "
                    "or a percentage"
                )
            if value < self._highest - _MAX_FALL:
                raise Unusable(
                    f"fell from {self._highest:.0%} to {value:.0%}, so it does not count the "
                    "whole job. Match a count that never starts again"
                )
            self._highest = max(self._highest, value)
            yield Count(whole[index].at, min(value, 1.0))

    def close(self) -> None:
        self._search.close()
