"""This module defines what the scheduler needs from a cloud. One `Cloud` serves one placement."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol, runtime_checkable

from airflow_skynomad.agent.protocol import Boot
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.clouds.image_release import CURRENT_RELEASE
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.policy.model import Capacity, Mode, Region, Zone

MIN_BILLED_SECONDS = 60.0
QUEUE_SECONDS = 7200.0
"""We ask the cloud to drop a flex-start request once it has been queued for this long."""
FLEX_START_SECONDS = 7 * 86400.0
"""A flex-start machine may run for at most this long."""


@dataclass(frozen=True)
class Timing:
    """`Timing` holds the delays that we assume or allow on a cloud. Defaults suit a public one."""

    speedup: float = 1.0
    """The cloud's market and billing run this many times faster than real time."""
    patience_seconds: float = 180.0
    """We give up on a machine that is silent this long, or takes twice as long to save and stop."""
    boot_seconds: float = 1200.0
    """We give up on a new machine that has sent no heartbeat after this long."""
    call_seconds: float = 60.0
    """We allow for a launch or a round of probes making a step of the loop this much longer."""
    retry_seconds: float = 180.0
    """A zone that had no capacity is not tried again for this long."""
    allowance_seconds: float = 600.0
    """This margin before the deadline covers faults other than preemptions, such as a failover."""
    copy_gb_per_second: float = 0.2
    sellout_seconds: float = 7200.0
    """We assume that on-demand stays sold out this long. Zero means that it never sells out."""


@dataclass(frozen=True, slots=True)
class JobTag:
    """A `JobTag` identifies a job to a cloud, and holds what decides its disk and image."""

    key: str
    """Each of the job's machines is tagged with this key."""
    started_at: float
    """The job started at this time, which is also when a replayed market trace starts."""
    num_nodes: int = 1
    """The job needs this many machines at once. Capacity scores depend on it."""
    input_bytes: int = 0
    checkpoint_bytes: int = 0
    has_image: bool = False
    """This is true if the job has a container. It and the two sizes above size the disk."""
    writes_to_boot_disk: bool = False
    """The job has no container, and its `checkpoint_dir` or `output_dir` is outside its workdir."""
    image_release: str = CURRENT_RELEASE
    """Machines run this Ubuntu release, unless the placement names a machine image."""
    image: str | None = None
    """This is the task's container image, for a cloud that starts the container itself."""


@dataclass(frozen=True, slots=True)
class Quote:
    """A `Quote` is the price of one spot or on-demand machine in one zone."""

    zone: Zone
    mode: Mode
    usd_per_hour: float
    speed: float = 1.0
    capacity_score: float | None = None
    """This is the cloud's score, from 0 to 1, for getting the whole gang as spot, or else None."""
    disk_usd_per_hour: float = 0.0
    """The disk costs this much on top of the machine's price."""
    disk_gb_per_second: float | None = None
    """The disk can write the job's data at this rate. It is None if no limit is known."""
    free_seconds: float = 0.0
    """A machine that the cloud takes back this soon after its launch is not billed."""
    machine_image: str | None = None
    """The machine boots this image, or the default image if this is None."""
    capacity: Capacity | None = None
    """This is the reservation or queue that is quoted, or None for plain spot and on-demand.

    Such a quote comes in addition to the zone's on-demand one.
    """
    is_speed_known: bool = True
    """This is false if `speed` is only the scheduler's guess."""


@dataclass(frozen=True, slots=True)
class Request:
    """A `Request` asks a cloud to launch a group of machines in one zone."""

    job: JobTag
    token: str
    """These 32 hex digits identify the launch, and serve as its idempotency token."""
    zone: Zone
    mode: Mode
    num_nodes: int
    boot: Boot | None
    """The agent starts with these settings, which the cloud completes. A probe has None."""
    longest_seconds: float
    """No machine needs to live longer than this, so a cloud may enforce it as a time limit."""
    capacity: Capacity | None = None
    """This is the reservation or queue from the launch's quote, or None if it uses neither."""


class Cause(StrEnum):
    """A `Cause` is the reason why a cloud refused a call."""

    NO_CAPACITY = "no capacity"
    """The zone has no free machine. No other cause says anything about the market."""
    QUOTA = "quota"
    QUOTA_TOO_LOW = "quota too low"
    """The quota could not hold the launch even if nothing else used it."""
    NOT_OFFERED = "not offered"
    THROTTLED = "throttled"
    CREDENTIALS = "credentials"
    INVALID = "invalid"
    """A setting is wrong, such as an image or a subnet that does not exist."""


class Refused(SkyNomadError):
    """The cloud refused a call, so no machine started. After any other error, one may have."""

    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.cause = cause


class State(StrEnum):
    """A `State` says whether a launch's machines are alive, preempted or ended."""

    ALIVE = "alive"
    PREEMPTED = "preempted"
    """The cloud has taken back at least one machine of the group."""
    ENDED = "ended"
    """At least one machine of the group was powered off or terminated."""


@dataclass(frozen=True, slots=True)
class MachineGroup:
    """A `MachineGroup` is the cloud's report on the machines of one launch."""

    token: str
    state: State
    ended_at: float | None = None
    lingers: bool = False
    """The group is no longer alive, but a node or a disk is left that still costs money."""
    reason: str = ""
    """The cloud's reason for an end that was neither requested nor a preemption, or else ""."""
    lacked_capacity: bool = False
    """The cloud accepted the launch, and then found no machine for it."""
    preempted_nodes: int = 0
    is_queued: bool = False
    """The request is waiting for capacity. It counts as alive, since it may start at any time."""
    waits_for: str = ""
    """This says why a queued request has no machine. It is "" until the cloud says none is free."""
    failure: str = ""
    """This says why the cloud killed the job if the job is to blame, and is otherwise empty."""


@dataclass(frozen=True, slots=True)
class Tagged:
    """`Tagged` describes a launch of any job that still has billable machines or disks."""

    job: str
    token: str
    launched_at: float
    is_stopped: bool
    """This is true if none of the launch's nodes is running."""
    expires_at: float | None = None
    """This is when the launch was first due to expire, if it is tagged with that, or else None.

    Extending a late job does not update the tag.
    """


class Compute(Protocol):
    """`Compute` is the part of a cloud that prices and runs machines. It never blocks the loop."""

    @property
    def regions(self) -> Sequence[Region]:
        """Return the placement's regions in the user's order, without calling the cloud."""

    @property
    def timing(self) -> Timing: ...

    async def quotes(self, job: JobTag) -> Sequence[Quote]:
        """Return the current prices, without those of any region that does not answer.

        The loop asks at every step, so cache them.
        """

    async def launch(self, request: Request) -> None:
        """Start all the machines, or start none and raise `Refused`.

        A repeated token starts no more machines. For a `Capacity` that queues, it is enough that
        the request has been accepted.
        """

    async def machines(self, job: JobTag, region: Region) -> Sequence[MachineGroup]:
        """Return the job's launches, found by tag. A very new or an ended one may be missing.

        If some of the region's zones do not answer, it raises `zones.PartialListing`.
        """

    async def terminate(self, region: Region, token: str) -> None:
        """End a launch's machines, or its wait for them. Safe to repeat, and for one long gone."""


class Storage(Protocol):
    """`Storage` is the part of a cloud that keeps data. All but `egress_usd_per_gb` may block."""

    def egress_usd_per_gb(self, source: Region, target: Region) -> float:
        """Return the price of moving data from a region of this cloud to any other."""

    def store(self, region: Region) -> Store:
        """Return our bucket in a region, and create it if need be."""

    def open(self, url: str) -> Store | None:
        """Open a user's URL with this placement's credentials. Return None for another cloud's."""

    def locate(self, url: str) -> Region:
        """Return the region that stores a URL which `open` accepts, for the price of egress."""


class Cloud(Compute, Storage, Protocol):
    """A `Cloud` gives the scheduler both compute and storage for one placement."""


@runtime_checkable
class HasOwnEndpoint(Protocol):
    """Storage implements this if it can be on the user's own server, as with S3's API."""

    def endpoint_variables(self) -> dict[str, str]:
        """Return the variables that point an SDK at a custom endpoint, or {} if none. Blocks."""


@runtime_checkable
class HasQueue(Protocol):
    """A cloud implements this if it can say why it dropped a queued request."""

    async def queue_failure(self, zone: Zone, token: str) -> Refused | None:
        """Return why the cloud dropped a queued request, or None unless it is known to have."""


class ListableCloud(Cloud, Protocol):
    """A `ListableCloud` can list the machines and buckets that jobs left, and changes nothing."""

    def tagged(self, region: Region) -> Sequence[Tagged]:
        """Return every job's billable launches in a region, uncached and complete, or raise.
        Blocks.
        """

    def existing_store(self, region: Region) -> Store | None:
        """Return our bucket in a region, or None if it has not been created. Blocks."""


@runtime_checkable
class KnowsQuotas(Protocol):
    """A cloud implements this if it can read how many machines the account may run."""

    def machine_quota(self, region: Region, mode: Mode) -> float:
        """Return how many of the placement's machines the whole quota holds, used or not. Blocks.

        It is infinity if no quota is known to apply.
        """
