"""The journal tracks the job's stored log with these types. They are a stored format.

A line enters the log by being added to `tail`, so one write of the journal stores both the line
and the fact that it was read. Only text that a journal has held is appended to the log's files.
Whoever appends it, however late or often, therefore writes the same bytes at the same place.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple

from airflow_skynomad.agent.protocol import Mailbox
from airflow_skynomad.policy.model import Region

PART_BYTES = 2_000_000
"""Buckets cannot append, so a log file is rewritten as it grows, up to this size."""
FULL_TAIL = 1_000_000
"""Once the journal holds this many characters of log, output waits in the machine's bucket."""
MISSING_OUTPUT = "[skynomad] Some output is missing here: it was deleted from the bucket.\n"


class Segment(NamedTuple):
    """A segment is one numbered piece of a node's output."""

    rank: int
    number: int
    text: str


@dataclass
class Source:
    """A source is a launch whose bucket may hold output that is not in the log yet."""

    region: Region
    zone: str
    mailbox: Mailbox
    num_nodes: int
    bucket_url: str = ""
    kept: dict[int, int] = field(default_factory=dict)
    """This counts, for each node, the pieces of its output that are in the log."""
    seen: dict[int, int] = field(default_factory=dict)
    """This counts, for each node, the pieces of output that it is known to have uploaded."""
    is_whole: bool = False
    """This is true once every node has sent its final status, so no more output will come."""
    closed_at: float | None = None

    @property
    def is_behind(self) -> bool:
        return any(self.kept.get(rank, 0) < count for rank, count in self.seen.items())

    def marked(self, segment: Segment) -> str:
        """Return a piece of output with "| ", or a gang node's "RANK| ", before each line."""
        mark = "| " if self.num_nodes == 1 else f"{segment.rank}| "
        return mark + segment.text.removesuffix("\n").replace("\n", f"\n{mark}") + "\n"


@dataclass
class KeptLog:
    """This records where the job's log files are, and holds the text not yet written to them."""

    url: str = ""
    """This is the URL of the folder that holds the log's files."""
    part: int = 1
    """This is the number of the file that `tail` will be appended to."""
    part_bytes: int = 0
    """This is the offset in the current file at which `tail` belongs."""
    tail: str = ""
    sources: list[Source] = field(default_factory=list)
    """These launches, from any try, may have output left to read. The oldest is first."""

    @property
    def is_full(self) -> bool:
        return len(self.tail) >= FULL_TAIL

    def say(self, at: float, text: str) -> None:
        """Add a line from the scheduler. It is dropped if too much text is waiting already."""
        if len(self.tail) < 16 * FULL_TAIL:
            line = f"{datetime.fromtimestamp(at, UTC):%Y-%m-%d %H:%M:%S} UTC {text}"
            # Half of a surrogate pair, as in a file's name, would make the journal unwritable.
            self.tail += line.replace("\n", "\n    ").encode(errors="replace").decode() + "\n"

    def add(self, source: Source, segment: Segment) -> None:
        """Add a piece of output to the log, if it is the next one from its node."""
        if source.kept.get(segment.rank, 0) == segment.number:
            self.tail += source.marked(segment)
            source.kept[segment.rank] = segment.number + 1

    def add_late(self, at: float, source: Source, segments: Sequence[Segment]) -> None:
        """Add the output of a launch that has ended, under a line that says it was read late."""
        if count := sum(each.text.removesuffix("\n").count("\n") + 1 for each in segments):
            self.say(at, f"Read after the machine in {source.zone} had ended ({count:,} lines):")
        for segment in segments:
            self.add(source, segment)

    def appended(self, text: str) -> None:
        """Remove `text` from the start of `tail`, now that it has been written to its file."""
        self.tail, self.part_bytes = self.tail[len(text) :], self.part_bytes + len(text.encode())
        if self.part_bytes >= PART_BYTES:
            self.next_part()

    def next_part(self) -> None:
        self.part, self.part_bytes = self.part + 1, 0

    def sources_under(self, prefix: str) -> list[Source]:
        return [each for each in self.sources if each.mailbox.root.startswith(prefix)]


def log_prefix(job: str) -> str:
    """Return the prefix of a job's log. Machines may write under `jobs/`, so it is not there."""
    return f"logs/{job}/"


def part_key(job: str, part: int) -> str:
    return f"{log_prefix(job)}{part:05}.txt"
