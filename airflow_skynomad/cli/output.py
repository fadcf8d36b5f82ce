"""Tables and the job's story, on a terminal."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterable, Sequence


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], right: int = 0) -> None:
    """The last `right` columns are aligned as numbers."""
    lines = [[printable(cell) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (
            cell.rjust(width) if index >= len(widths) - right else cell.ljust(width)
            for index, (cell, width) in enumerate(zip(line, widths, strict=True))
        )
        print("  ".join(cells).rstrip())


def printable(text: str) -> str:
    """Users' text must not steer the terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def tell_story(level: int = logging.INFO) -> None:
    """Send the task log's lines to stderr, which leaves stdout to the data."""
    log = logging.getLogger("airflow_skynomad")
    log.handlers, log.propagate = [logging.StreamHandler(sys.stderr)], False
    log.setLevel(level)
