"""These interfaces are the loop's only way to reach clouds, buckets and the clock.

The trigger and the simulator run the same loop, and differ only in the `World` that they pass.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

from airflow_skynomad.agent.protocol import Mailbox, Orders, Status
from airflow_skynomad.checkpoints.head import Head
from airflow_skynomad.checkpoints.store import Entry, Store, Versioned
from airflow_skynomad.clouds.interface import Cloud, Timing
from airflow_skynomad.clouds.named_bucket import NamedBucket
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.placements.kinds import provider_of
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.state.inputs import Input, Listing
from airflow_skynomad.scheduler.state.journal import Journal, Seed
from airflow_skynomad.scheduler.state.kept_log import Segment, Source
from airflow_skynomad.scheduler.state.lease import Journals, Lease

T = TypeVar("T")


class Owed(Enum):
    """This says which results a successful launch must have left in its bucket."""

    LISTED = auto()
    """The launch must have left a list of its results, and every file on that list."""
    SOME = auto()
    """The launch must have left at least one file. Agents of earlier releases made no list."""
    ANY = auto()


class Survey(NamedTuple):
    """A survey is the result of listing an input's files."""

    data: Input
    listing: Listing
    files: Sequence[Entry]


class Arrival(NamedTuple):
    """An arrival describes how an input reached a launch."""

    listing: Listing
    """This describes the list of files used, which is new if the old one was lost or stale."""
    copied_bytes: int | None
    """This is how many bytes were copied, or None if the input was read in place."""


class Channel(Protocol):
    """The channel is how the driver talks to agents through buckets. Calls are safe to repeat."""

    async def bucket_url(self, region: Region) -> str: ...

    async def transfer(
        self, source: Region, target: Region, manifests: Sequence[str], mailbox: Mailbox
    ) -> int:
        """Copy snapshots to `target` and return the bytes copied, or raise `Corrupt`."""

    async def order(self, region: Region, mailbox: Mailbox, orders: Orders) -> None: ...

    async def status(self, region: Region, mailbox: Mailbox, rank: int) -> Status | None:
        """Return a node's latest status, or None. Raise `Damaged` if it cannot be decoded."""

    async def log(self, region: Region, mailbox: Mailbox, rank: int, segment: int) -> str | None:
        """Return a numbered piece of a node's output, or None if it has not been written."""

    async def head(self, region: Region, mailbox: Mailbox) -> Head: ...

    async def seal(self, region: Region, mailbox: Mailbox) -> Head: ...

    async def deliver(
        self, region: Region, mailbox: Mailbox, url: str, owed: Owed
    ) -> tuple[Region, int]:
        """Copy the results to the user's URL and verify them. Return their region and size.

        Raise `Corrupt`, and copy nothing, if they are not as the job left them.
        """

    async def erase(self, region: Region, prefix: str) -> None: ...


class Notes(Protocol):
    """This reads and conditionally writes the small records that tasks share in a bucket."""

    async def read_note(self, key: str) -> Versioned | None: ...

    async def swap_note(self, key: str, data: bytes, version: str | None) -> str: ...


class Logs(Protocol):
    """This appends to the stored log's files, and reads the machines' output from their buckets."""

    async def append(self, key: str, offset: int, text: str) -> bool: ...

    async def segments(self, source: Source, *, to_the_end: bool) -> list[Segment]: ...


class Supplies(Protocol):
    """Supplies handle what a simulated job lacks: code, inputs, secrets and an output URL."""

    async def ship(self, region: Region, prefix: str, workdir: Path) -> str:
        """Store a folder of code, and return the key of its manifest."""

    async def survey(self, name: str, url: str) -> Survey:
        """List an input's files, or raise `BadArgument`."""

    async def record(self, job_prefix: str, survey: Survey) -> Listing:
        """Store the list of an input's files in the home bucket."""

    async def seed(self, source: str, job_prefix: str) -> Seed:
        """Resolve `resume_from` to the data that the job starts from, or raise `BadArgument`."""

    async def transfer_input(
        self, data: Input, target: Region, mailbox: Mailbox, num_nodes: int
    ) -> Arrival:
        """Have a launch's nodes read an input in place, or else copy it to `target`."""

    async def transfer_files(
        self, data: Input, done: str, target: Region, mailbox: Mailbox
    ) -> Arrival:
        """Bring a launch those of a shard's files whose indexes are not in `done`."""

    async def deliver_shard(
        self, region: Region, mailbox: Mailbox, journal: Journal
    ) -> tuple[Region, int]:
        """Deliver a shard's results, and record for the batch which files are finished."""

    async def check_secrets(self, keys: Mapping[str, str]) -> None:
        """Raise `BadArgument` if one of the secrets does not exist."""

    async def give_secrets(self, region: Region, mailbox: Mailbox, keys: Mapping[str, str]) -> None:
        """Look the secrets up, and put them in the launch's bucket until the launch ends."""

    async def check_output(self, url: str) -> None:
        """Raise `BadArgument` if results cannot be written to the URL."""

    async def in_bucket(self, region: Region, call: Callable[[Store], T]) -> T:
        """Make a blocking call on a region's bucket, off the event loop."""


@dataclass(frozen=True)
class Fleet:
    """A fleet holds the clouds that a job's placements allow it to use."""

    clouds: Sequence[Cloud]

    @cached_property
    def regions(self) -> list[Region]:
        return list(dict.fromkeys(region for cloud in self.clouds for region in cloud.regions))

    @property
    def home(self) -> Region:
        return self.regions[0]

    @cached_property
    def timing(self) -> Timing:
        """Return the time limits of the slowest cloud."""
        return max((cloud.timing for cloud in self.clouds), key=lambda t: t.patience_seconds)

    def egress_usd(self, source: Region, target: Region, size_bytes: float) -> float:
        return size_bytes / 1e9 * self.cloud_of(source).egress_usd_per_gb(source, target)

    def store(self, region: Region) -> Store:
        """Return our bucket in a region. This call blocks."""
        return self.cloud_of(region).store(region)

    def open(self, argument: str, url: str) -> tuple[Cloud, Store]:
        """Return the cloud and the store for the URL that a user gave as `argument`. It blocks."""
        errors = []
        for cloud in self.clouds:
            try:
                if store := cloud.open(url):
                    return cloud, store
            except BadArgument as error:  # Another placement may reach another S3 server.
                errors.append(error)
        if errors:
            raise errors[0]
        example = self.store(self.home).url
        raise BadArgument(
            f"{argument}={url!r} is on none of the placements' clouds. Give a URL like {example}."
        )

    def open_from(self, region: Region, argument: str, url: str) -> tuple[Cloud, Store]:
        """Open a URL as `open` does, so that data from `region` can be copied there directly.

        If a cluster and a cloud share the bucket's connection, the one that owns `region` is used.
        """
        (cloud, store), own = self.open(argument, url), self.cloud_of(region)
        if isinstance(cloud, NamedBucket) or isinstance(own, NamedBucket):
            theirs, ours = (
                provider_of(each.cloud).connection_flags(each)
                for each in (cloud.regions[0], region)
            )
            if ours and ours == theirs and (near := own.open(url)):
                return own, near
        return cloud, store

    def cloud_of(self, region: Region) -> Cloud:
        for cloud in self.clouds:
            if region in cloud.regions:
                return cloud
        # An earlier try may have listed a region that this one does not.
        for cloud in self.clouds:
            if cloud.regions[0].shares_account(region):
                return cloud
        raise SkyNomadError(
            f"An earlier try left data in {region.cloud} {region.name} ({region.account}), which "
            "no placement reaches now. Put that placement back until this run has finished."
        )


@dataclass(frozen=True)
class World:
    """The world holds everything outside the loop: clouds, buckets and the clock."""

    fleet: Fleet
    journals: Journals
    channel: Channel
    now: Callable[[], float]
    """This returns Unix time. To wait, use `asyncio.sleep`, which the simulator makes virtual."""
    new_id: Callable[[], str]
    real_supplies: Supplies | None = None
    notes: Notes | None = None
    """If this is None, the job shares no knowledge with other jobs."""
    logs: Logs | None = None
    """If this is None, as in a simulation, no log is stored."""

    def lease(self, journal: Journal, version: str | None = None) -> Lease:
        return Lease(self.journals, self.now, journal, version)

    async def seize(self, journal: Journal, version: str | None) -> Lease:
        return await self.lease(journal, version).seize(self.new_id())

    @property
    def supplies(self) -> Supplies:
        assert self.real_supplies, "a replayed job has no code, inputs, secrets or output_url"
        return self.real_supplies
