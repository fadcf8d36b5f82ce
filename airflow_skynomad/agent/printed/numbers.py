"""Parses numbers as programs print them, such as 1,000, 1_000, 1.5e3 and 12.5k."""

from __future__ import annotations

import re

_SCALES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "B": 1e9, "G": 1e9, "T": 1e12}
NUMBER = re.compile(
    r"((?:(?:\d{1,3}(?:[,_]\d{3})+(?!\d)|\d+)(?:\.\d+)?|(?<![\w.])\.\d+)(?:[eE][-+]?\d+)?)"
    r"(?:([kKMGT])(?:i?B)?(?![A-Za-z])|(B)(?![A-Za-z]))?"
)


def value_of(number: re.Match[str]) -> float:
    """Return the value of a match of `NUMBER`."""
    return float(re.sub("[,_]", "", number[1])) * _SCALES[number[2] or number[3] or ""]


def read_number(text: str) -> float | None:
    """Return the first number in the text, or None if it has none."""
    number = NUMBER.search(text)
    return value_of(number) if number else None
