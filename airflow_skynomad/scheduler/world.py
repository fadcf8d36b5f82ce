"""Everything outside the loop. The trigger and the simulator differ only in what they put here."""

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
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.state.journal import Input, Journal, Listing, Seed
from airflow_skynomad.scheduler.state.kept_log import Segment, Source
from airflow_skynomad.scheduler.state.lease import Journals, Lease

T = TypeVar("T")


class Owed(Enum):
    """What a launch that has succeeded must have left for delivery."""

    LISTED = auto()
    """A list of its results, and all that it names."""
    SOME = auto()
    """At least one file. Its agent, of an earlier release, made no list."""
    ANY = auto()


class Survey(NamedTuple):
    """An input as it has just been found."""

    data: Input
    listing: Listing
    files: Sequence[Entry]


class Arrival(NamedTuple):
    """How an input came to a launch."""

    listing: Listing
    """A new one, if the input's own was lost or out of date."""
    copied_bytes: int | None
    """None if it was read in place."""


class Channel(Protocol):
    """The driver's side of the buckets. Every call is safe to repeat."""

    async def bucket_url(self, region: Region) -> str: ...

    async def transfer(
        self, source: Region, target: Region, manifests: Sequence[str], mailbox: Mailbox
    ) -> int:
        """Make snapshots whole where a launch waits, or raise `Corrupt`. The bytes that it took."""

    async def order(self, region: Region, mailbox: Mailbox, orders: Orders) -> None: ...

    async def status(self, region: Region, mailbox: Mailbox, rank: int) -> Status | None:
        """None if there is none, or `Damaged`."""

    async def log(self, region: Region, mailbox: Mailbox, rank: int, segment: int) -> str | None:
        """A segment of a node's output, or None if it has not been written."""

    async def head(self, region: Region, mailbox: Mailbox) -> Head: ...

    async def seal(self, region: Region, mailbox: Mailbox) -> Head: ...

    async def deliver(
        self, region: Region, mailbox: Mailbox, url: str, owed: Owed
    ) -> tuple[Region, int]:
        """Copy the results to the user's URL and check them there. Return where, and their bytes.

        Raises `Corrupt`, with nothing copied, if they are not as the job left them.
        """

    async def erase(self, region: Region, prefix: str) -> None: ...


class Notes(Protocol):
    """Small objects in the home bucket, with the contract of `Store.read` and `Store.swap`."""

    async def read_note(self, key: str) -> Versioned | None: ...

    async def swap_note(self, key: str, data: bytes, version: str | None) -> str: ...


class Logs(Protocol):
    """The kept log, with the contracts of `log_files.append` and `log_files.next_segments`."""

    async def append(self, key: str, offset: int, text: str) -> bool: ...

    async def segments(self, source: Source, *, to_the_end: bool) -> list[Segment]: ...


class Supplies(Protocol):
    """What only a real job has: code, inputs, secrets and a place for its results."""

    async def ship(self, region: Region, prefix: str, workdir: Path) -> str:
        """Store a folder of code, and return the key of its manifest."""

    async def survey(self, name: str, url: str) -> Survey:
        """Find an input, or raise `BadArgument`."""

    async def record(self, job_prefix: str, survey: Survey) -> Listing:
        """Keep the list of an input's files in the home bucket."""

    async def seed(self, source: str, job_prefix: str) -> Seed:
        """Find what `resume_from` names and make it the job's own, or raise `BadArgument`."""

    async def transfer_input(
        self, data: Input, target: Region, mailbox: Mailbox, num_nodes: int
    ) -> Arrival:
        """Have a launch's nodes read an input where it lies, or else make it whole in `target`."""

    async def transfer_files(
        self, data: Input, done: str, target: Region, mailbox: Mailbox
    ) -> Arrival:
        """As `transfer_input`, for a shard's files that are not among the packed `done`."""

    async def deliver_shard(
        self, region: Region, mailbox: Mailbox, journal: Journal
    ) -> tuple[Region, int]:
        """As `Channel.deliver`, and record for the batch which files the results are of."""

    async def check_secrets(self, keys: Mapping[str, str]) -> None:
        """Raise `BadArgument` if one does not exist."""

    async def give_secrets(self, region: Region, mailbox: Mailbox, keys: Mapping[str, str]) -> None:
        """Look them up now, and leave them for the machine until its launch is sealed."""

    async def check_output(self, url: str) -> None:
        """Raise `BadArgument` if results could not be delivered there."""

    async def in_bucket(self, region: Region, call: Callable[[Store], T]) -> T:
        """Make a blocking call on a region's bucket, off the event loop."""


@dataclass(frozen=True)
class Fleet:
    """The clouds of a job's placements."""

    clouds: Sequence[Cloud]

    @cached_property
    def regions(self) -> list[Region]:
        return list(dict.fromkeys(region for cloud in self.clouds for region in cloud.regions))

    @property
    def home(self) -> Region:
        return self.regions[0]

    @cached_property
    def timing(self) -> Timing:
        """The slowest cloud's."""
        return max((cloud.timing for cloud in self.clouds), key=lambda t: t.patience_seconds)

    def egress_usd(self, source: Region, target: Region, size_bytes: float) -> float:
        return size_bytes / 1e9 * self.cloud_of(source).egress_usd_per_gb(source, target)

    def store(self, region: Region) -> Store:
        """Return our bucket in a region. Blocks."""
        return self.cloud_of(region).store(region)

    def open(self, argument: str, url: str) -> tuple[Cloud, Store]:
        """Return the cloud and the store of the URL that a user gave as `argument`. Blocks."""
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
    fleet: Fleet
    journals: Journals
    channel: Channel
    now: Callable[[], float]
    """Unix time. Waiting is `asyncio.sleep`, which a simulator's event loop makes virtual."""
    new_id: Callable[[], str]
    real_supplies: Supplies | None = None
    notes: Notes | None = None
    """Without one, a job neither learns from others nor tells them."""
    logs: Logs | None = None
    """Without it, as in a replay, no log is kept."""

    def lease(self, journal: Journal, version: str | None = None) -> Lease:
        return Lease(self.journals, self.now, journal, version)

    async def seize(self, journal: Journal, version: str | None) -> Lease:
        return await self.lease(journal, version).seize(self.new_id())

    @property
    def supplies(self) -> Supplies:
        assert self.real_supplies, "a replayed job has no code, inputs, secrets or output_url"
        return self.real_supplies
