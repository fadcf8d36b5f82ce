"""This module prints tables, progress bars and the task log on a terminal."""

from __future__ import annotations

import csv
import logging
import sys
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import TypeVar

T = TypeVar("T")


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], right: int = 0) -> None:
    """Print a plain table whose last `right` columns are aligned to the right."""
    from tabulate import tabulate

    cells = [[printable(cell) for cell in row] for row in [header, *rows]]
    left = max(0, len(header) - right)
    sides = ["left"] * left + ["right"] * (len(header) - left)
    print(tabulate(cells, tablefmt="plain", colalign=sides, disable_numparse=True))


def printable(text: str) -> str:
    """Return text that is safe to print on the terminal.

    Control characters become spaces, and characters that its encoding lacks are escaped.
    """
    encoding = sys.stdout.encoding or "utf-8"
    text = text.encode(encoding, "backslashreplace").decode(encoding)
    return "".join(c if c.isprintable() else " " for c in text)


def printable_line(line: str) -> str:
    """Return a line of a job's output made safe to print, with its tabs kept."""
    is_plain = line.isascii() and line.isprintable()
    return line if is_plain else "\t".join(map(printable, line.split("\t")))


def print_csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Print CSV, with a quote before any text that a spreadsheet would run as a formula."""

    def cell(value: object) -> object:
        if not isinstance(value, str):
            return value
        return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)

    csv.writer(sys.stdout, lineterminator="\n").writerows([header, *(map(cell, r) for r in rows)])


def note(text: str) -> None:
    """Print a remark on stderr, apart from the command's data."""
    print(f"skynomad: {printable(text)}", file=sys.stderr)


def flag(name: str) -> str:
    """Return the flag for an argument's name, such as `--cold-start` for `cold_start`."""
    return f"--{name.replace('_', '-')}"


def progress(items: Iterable[T], total: int) -> Iterator[T]:
    """Yield the items, and show a progress bar on stderr if that is a terminal."""
    if not sys.stderr.isatty():
        yield from items
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress

    # Redirect stdout above the bar only if it is a terminal, so that a pipe or file keeps its data.
    columns, console = (
        (BarColumn(), MofNCompleteColumn()),
        Console(stderr=True, force_terminal=True),
    )
    with Progress(
        *columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        task = bar.add_task("", total=total)
        for item in items:
            bar.update(task, advance=1, refresh=True)
            yield item


def print_task_log(level: int = logging.INFO) -> None:
    """Send the task log's lines to stderr, which leaves stdout to the data."""
    log = logging.getLogger("airflow_skynomad")
    log.handlers, log.propagate = [logging.StreamHandler(sys.stderr)], False
    log.setLevel(level)


def in_utc(at: float) -> str:
    return f"{datetime.fromtimestamp(round(at), UTC):%Y-%m-%d %H:%M:%S} UTC"


def print_line(label: str, text: str) -> None:
    """Print a label, and wrapped text beside it."""
    first, *rest = textwrap.wrap(
        printable(text), 80, break_long_words=False, break_on_hyphens=False
    )
    print(f"{label:18} {first}", *(f"{'':19}{line}" for line in rest), sep="\n")
