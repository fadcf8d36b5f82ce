"""Decides which of a command's outputs belong to the input files that it has marked done.

An output that is named after an input file goes with that file. Any other counts if it was written
before the last mark. Where neither rule gives an answer, no more files count as finished for now.
This module does no I/O.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

from airflow_skynomad.agent.shard.order import WriteOrder, Writes

BUFFER_BYTES = 4096
"""We assume that no library's write buffer is smaller than this, so smaller writes were flushed."""


class Output(NamedTuple):
    """A file in the command's output directory, as it was last seen."""

    size: int
    owner: int | None
    """The index of the input file that the output is named after, or None."""
    is_open: bool


class Unfinished(Exception):
    """Raised with the path of an output that may not match the input files marked done so far."""


def is_log(path: str) -> bool:
    """Return whether an output is a log, which is saved as it is and never waited for."""
    return path.endswith(".log")


def finished_outputs(
    outputs: Mapping[str, Output], marked: Collection[int], order: WriteOrder
) -> list[str]:
    """Return the outputs of the input files marked done, or raise `Unfinished` if unsure."""
    finished = []
    for path, output in outputs.items():
        if output.owner is not None:
            if output.owner in marked:
                if output.is_open:
                    raise Unfinished(path)
                finished.append(path)
        elif is_log(path) or _is_before_the_last_mark(path, output, len(marked), order):
            finished.append(path)
    return finished


def _is_before_the_last_mark(path: str, output: Output, files: int, order: WriteOrder) -> bool:
    writes = order.writes.get(path)
    if not (writes and order.is_known):
        raise Unfinished(path)
    if writes.first == order.marks:
        return False
    was_open = output.is_open or writes.closed == order.marks
    if writes.last == order.marks or (was_open and not _is_flushed(output, writes, files)):
        raise Unfinished(path)
    return True


def _is_flushed(output: Output, writes: Writes, files: int) -> bool:
    """Return whether the command flushes an open output each time it marks a file done."""
    return writes.stretches >= files > 1 and output.size < BUFFER_BYTES * files
