"""Tables, progress and the job's story, on a terminal."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")
_BAR_WIDTH = 30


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
    """Users' text must not steer the terminal, or hold what its encoding cannot."""
    encoding = sys.stdout.encoding or "utf-8"
    text = text.encode(encoding, "backslashreplace").decode(encoding)
    return "".join(c if c.isprintable() else " " for c in text)


def note(text: str) -> None:
    """A remark beside the data, which does not change the exit code."""
    print(f"skynomad: {printable(text)}", file=sys.stderr)


def flag(name: str) -> str:
    """An argument's name as the user types it."""
    return f"--{name.replace('_', '-')}"


def progress(items: Iterable[T], total: int) -> Iterator[T]:
    """The items, with a bar on stderr while each is waited for, if that is a terminal."""
    if not sys.stderr.isatty():
        yield from items
        return
    remaining, done = iter(items), 0
    while True:
        bar = "#" * (_BAR_WIDTH * done // max(1, total))
        print(f"\r[{bar:.<{_BAR_WIDTH}}] {done}/{total}", end="", file=sys.stderr, flush=True)
        try:
            item = next(remaining)
        except StopIteration:
            return
        finally:
            # Wiped, so that whatever is printed next starts on a clean line.
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
        done += 1
        yield item


def tell_story(level: int = logging.INFO) -> None:
    """Send the task log's lines to stderr, which leaves stdout to the data."""
    log = logging.getLogger("airflow_skynomad")
    log.handlers, log.propagate = [logging.StreamHandler(sys.stderr)], False
    log.setLevel(level)
