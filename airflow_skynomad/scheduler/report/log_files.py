"""These functions read and write the log's files and the agents' output. Every call blocks."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from airflow_skynomad.checkpoints.store import Conflict, Missing, Store
from airflow_skynomad.scheduler.state.kept_log import (
    FULL_TAIL,
    MISSING_OUTPUT,
    KeptLog,
    Segment,
    Source,
    part_key,
)

WRITE_TRIES = 3
BATCH = 50
"""One call reads at most this many pieces of output, which takes a second or two."""


def append(store: Store, key: str, offset: int, text: str) -> bool:
    """Write `text` at `offset` in a file. This is safe to repeat, and never shortens the file.

    Return False, and change nothing, if the earlier text has been deleted or changed.
    """
    data = text.encode()
    for _ in range(WRITE_TRIES):
        found = store.read(key)
        before = found.data if found else b""
        if before.startswith(data, offset):
            return True
        if len(before) < offset or not data.startswith(before[offset:]):
            return False
        with contextlib.suppress(Conflict):
            store.swap(key, before[:offset] + data, found.version if found else None)
            return True
    raise Conflict(key)


def next_segments(store: Store, source: Source, *, to_the_end: bool) -> list[Segment]:
    """Return the next batch of a launch's output that is not in the log, from each rank in turn.

    Without `to_the_end`, read only the segments that are known to have been written.
    """
    numbers = {rank: source.kept.get(rank, 0) for rank in range(source.num_nodes)}
    segments: list[Segment] = []
    size = 0
    while numbers and len(segments) < BATCH and size < FULL_TAIL:
        rank = min(numbers, key=numbers.__getitem__)
        number = numbers.pop(rank)
        was_seen = number < source.seen.get(rank, 0)
        data = _get(store, source.mailbox.log(rank, number)) if was_seen or to_the_end else None
        if data is not None or was_seen:
            text = MISSING_OUTPUT if data is None else data.decode(errors="replace")
            segments.append(Segment(rank, number, text))
            numbers[rank], size = number + 1, size + len(text)
    return segments


def unkept_output(store: Store, source: Source) -> Iterator[str]:
    """Yield the output that is only in the machine's bucket, and advance `source` past it."""
    while segments := next_segments(store, source, to_the_end=True):
        for segment in segments:
            source.kept[segment.rank] = segment.number + 1
            yield source.marked(segment)


class LogReader:
    """This reads a job's log in order, from its files and then the journal, each line once."""

    def __init__(self, home: Store, job: str) -> None:
        self._home, self._job = home, job
        self._part, self._offset = 1, 0

    def read_on(self, log: KeptLog) -> Iterator[str]:
        """Yield the text that is new since the last call, up to the end of `log`."""
        while self._part < log.part:
            text = self._from_file(None)
            self._part, self._offset = self._part + 1, 0
            yield text
        if self._offset < log.part_bytes:
            text, self._offset = self._from_file(log.part_bytes), log.part_bytes
            yield text
        rest = log.tail.encode()[self._offset - log.part_bytes :]
        self._offset += len(rest)
        yield rest.decode(errors="replace")

    def _from_file(self, end: int | None) -> str:
        key = part_key(self._job, self._part)
        data = _get(self._home, key)
        if data is None:
            return f"[skynomad] {self._home.url}/{key} has been deleted.\n"
        return data[self._offset : end].decode(errors="replace")


def _get(store: Store, key: str) -> bytes | None:
    try:
        return store.get(key)
    except Missing:
        return None
