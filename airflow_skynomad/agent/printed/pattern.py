"""Interprets a user's `progress` pattern, and turns its matches into fractions. It does no I/O."""

from __future__ import annotations

import re
from collections.abc import Sequence

from airflow_skynomad.agent.printed.numbers import NUMBER, read_number, value_of

TQDM = "tqdm"
"""The value of `progress` that asks for tqdm bars to be read, and is no regular expression."""

Spans = Sequence[Sequence[int]]
"""The start and end of a match and of each of its groups, as `re.Match.span` returns them."""


class Pattern:
    """A regular expression that captures a count and its total, a fraction or a percentage."""

    def __init__(self, text: str) -> None:
        """Raise `ValueError` if the text is no regular expression, or has unsuitable groups."""
        try:
            compiled = re.compile(text)
        except (re.error, OverflowError, RecursionError) as error:
            raise ValueError(f"is not a regular expression: {error}") from None
        names, count = compiled.groupindex, compiled.groups
        self._is_percent = "percent" in names
        self._groups: tuple[int, ...]
        if "done" in names and "total" in names:
            self._groups = (names["done"], names["total"])
        elif self._is_percent:
            self._groups = (names["percent"],)
        elif count == 2:
            self._groups = (2, 1) if names.get("total") == 1 or names.get("done") == 2 else (1, 2)
        elif count != 1:
            raise ValueError(f"has {count or 'no'} groups")
        elif names.keys() & {"done", "total"}:
            raise ValueError("has only one of the groups done and total")
        else:
            self._groups = (1,)

    def fraction(self, line: str, spans: Spans) -> float | None:
        """Return the fraction done that a match shows, which may exceed 1, or None if none."""
        numbers = [_number_at(line, *spans[group]) for group in self._groups]
        first, last = numbers[0], numbers[-1]
        if first is None or last is None:
            return None
        if len(numbers) == 1:
            end = spans[0][1]
            after = (line[first.end() :], line[end - 1 :], line[end:])
            is_percent = self._is_percent or any(text.lstrip().startswith("%") for text in after)
            return value_of(first) / (100 if is_percent else 1)
        done: float | None = value_of(first)
        total: float | None = value_of(last)
        if first.span() == last.span():  # The pattern splits one number, such as "50,100".
            done, total = (read_number(line[slice(*spans[group])]) for group in self._groups)
        return done / total if done is not None and total else None


def _number_at(line: str, start: int, end: int) -> re.Match[str] | None:
    """Return the whole number that overlaps a span, so that 5/10,000 is not read as 5/10."""
    return next((n for n in NUMBER.finditer(line) if n.end() > start and n.start() < end), None)
