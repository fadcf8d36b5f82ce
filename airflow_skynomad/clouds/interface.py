"""What the scheduler needs of a cloud. One `Cloud` serves one placement."""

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
"""How long a flex-start request waits before the cloud drops it."""
FLEX_START_SECONDS = 7 * 86400.0
"""How long its machine may run."""


@dataclass(frozen=True)
class Timing:
    """How long things take on a cloud, by the wall clock. The defaults suit a public one."""

    speedup: float = 1.0
    """How much faster than the wall clock its market moves and bills."""
    patience_seconds: float = 180.0
    """How long a machine may be silent, and how long a job may take to save when asked."""
    boot_seconds: float = 1200.0
    """How long a machine may take to its first heartbeat."""
    call_seconds: float = 60.0
    """What a launch or a round of probes can add to a step."""
    retry_seconds: float = 180.0
    """How long to leave a zone alone after it had no capacity."""
    allowance_seconds: float = 600.0
    """Kept before the deadline for faults other than preemptions, such as a failover."""
    copy_gb_per_second: float = 0.2
    sellout_seconds: float = 7200.0
    """How long on-demand stays sold out. Zero where it always launches."""


@dataclass(frozen=True, slots=True)
class JobTag:
    key: str
    """What each of the job's machines is tagged with."""
    started_at: float
    """Where a replayed market begins to play."""
    num_nodes: int = 1
    """The gang that a capacity score is for."""
    input_bytes: int = 0
    checkpoint_bytes: int = 0
    has_image: bool = False
    """These three size its disk."""
    writes_to_boot_disk: bool = False
    """It has no container, and its `checkpoint_dir` or `output_dir` is outside its workdir."""
    image_release: str = CURRENT_RELEASE
    """The Ubuntu release for its machines, where the placement names no machine image."""
    image: str | None = None
    """The task's container image, for a cloud that starts the container itself."""


@dataclass(frozen=True, slots=True)
class Quote:
    """A zone's price for one machine. A mode that has no price has no quote."""

    zone: Zone
    mode: Mode
    usd_per_hour: float
    speed: float = 1.0
    capacity_score: float | None = None
    """The cloud's own word on how likely the whole gang is to get spot here, from 0 to 1."""
    disk_usd_per_hour: float = 0.0
    """On top of the machine's price."""
    disk_gb_per_second: float | None = None
    """What the job's data can be written at, where the disk limits that."""
    free_seconds: float = 0.0
    """A machine that the cloud takes back this soon after its launch is not billed."""
    machine_image: str | None = None
    """None for the default."""
    capacity: Capacity | None = None
    """Such a quote stands beside the zone's ordinary one for on-demand."""
    is_speed_known: bool = True
    """False where the loop has put a guess in `speed`."""


@dataclass(frozen=True, slots=True)
class Request:
    job: JobTag
    token: str
    """32 hex digits that name this launch, for ever."""
    zone: Zone
    mode: Mode
    num_nodes: int
    boot: Boot | None
    """For the agent; the cloud fills in what only it knows. None for a probe, which runs none."""
    longest_seconds: float
    """For a cloud's own backstop, where it has one: no machine needs to live longer."""
    capacity: Capacity | None = None
    """As in the quote that it is for."""


class Cause(StrEnum):
    NO_CAPACITY = "no capacity"
    """The only cause that is evidence about the market."""
    QUOTA = "quota"
    QUOTA_TOO_LOW = "quota too low"
    """It would not hold the launch even if nothing else used it."""
    NOT_OFFERED = "not offered"
    THROTTLED = "throttled"
    CREDENTIALS = "credentials"
    INVALID = "invalid"
    """A setting is wrong, such as an image or a subnet that does not exist."""


class Refused(SkyNomadError):
    """The cloud said no, so the call started no machine. Any other error leaves that unknown."""

    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.cause = cause


class State(StrEnum):
    ALIVE = "alive"
    PREEMPTED = "preempted"
    """The cloud has taken back at least one machine of the group."""
    ENDED = "ended"
    """At least one was powered off or terminated."""


@dataclass(frozen=True, slots=True)
class MachineGroup:
    """The machines of one launch."""

    token: str
    state: State
    ended_at: float | None = None
    lingers: bool = False
    """Though it is not alive, something that costs money is left: a node, or a disk."""
    reason: str = ""
    """The cloud's own, for an end that was neither asked for nor a preemption."""
    lacked_capacity: bool = False
    """The cloud accepted the launch, and then found no machine for it."""
    preempted_nodes: int = 0
    is_queued: bool = False
    """It is a request that waits for capacity. It counts as alive, since it may start any time."""
    waits_for: str = ""
    """Why a queued request has no machine, once the cloud has said that none is free."""
    failure: str = ""
    """Why the cloud killed the job, if the job is to blame, as when it used too much memory."""


@dataclass(frozen=True, slots=True)
class Tagged:
    """A launch of any job, of which something that costs money is left."""

    job: str
    token: str
    launched_at: float
    is_stopped: bool
    """No node of it runs."""
    expires_at: float | None = None
    """As first planned. A driver extends a late job's limit without changing this tag."""


class Compute(Protocol):
    """The half of a cloud that sells and runs machines. No coroutine blocks the event loop."""

    @property
    def regions(self) -> Sequence[Region]:
        """The placement's regions, in the user's order. Reading them makes no call."""

    @property
    def timing(self) -> Timing: ...

    async def quotes(self, job: JobTag) -> Sequence[Quote]:
        """Return the current prices, without those of any region that does not answer.

        The loop asks at every step, so cache them.
        """

    async def launch(self, request: Request) -> None:
        """Start all the machines or none, or raise `Refused`. A repeated token starts no more.

        For a `Capacity` that queues, it is enough that the request has been accepted.
        """

    async def machines(self, job: JobTag, region: Region) -> Sequence[MachineGroup]:
        """Return the job's launches, found by tag. A very new or an ended one may be missing.

        If some of the region's zones do not answer, it raises `zones.PartialListing`.
        """

    async def terminate(self, region: Region, token: str) -> None:
        """End a launch's machines, or its wait for them. Safe to repeat, and for one long gone."""


class Storage(Protocol):
    """The half of a cloud that keeps data. Every call but `egress_usd_per_gb` may block."""

    def egress_usd_per_gb(self, source: Region, target: Region) -> float:
        """Return the price of moving data from a region of this cloud to any other."""

    def store(self, region: Region) -> Store:
        """Return our bucket in a region, and create it if need be."""

    def open(self, url: str) -> Store | None:
        """Open a user's URL with this placement's credentials. Return None for another cloud's."""

    def locate(self, url: str) -> Region:
        """Return the region that stores a URL which `open` accepts, for the price of egress."""


class Cloud(Compute, Storage, Protocol):
    """All that the scheduler needs of one placement."""


@runtime_checkable
class HasOwnEndpoint(Protocol):
    """Storage that may be on a server of the user's own, as an S3-compatible one is."""

    def endpoint_variables(self) -> dict[str, str]:
        """Return the variables that lead an SDK there, or none for the public service. Blocks."""


@runtime_checkable
class HasQueue(Protocol):
    """A cloud that can say why it dropped a request that it had queued."""

    async def queue_failure(self, zone: Zone, token: str) -> Refused | None:
        """Return the cloud's reason, or None unless the request is known to have failed."""


class ListableCloud(Cloud, Protocol):
    """One that outlives its jobs, and can be asked what they have left. Both calls only read."""

    def tagged(self, region: Region) -> Sequence[Tagged]:
        """Asked afresh, and whole or an error. Blocks."""

    def existing_store(self, region: Region) -> Store | None:
        """As `store`, or None where that would create the bucket. Blocks."""


@runtime_checkable
class KnowsQuotas(Protocol):
    """A cloud that can read how many machines the account may run."""

    def machine_quota(self, region: Region, mode: Mode) -> float:
        """Return how many of the placement's machines fit, or else infinity. Blocks."""
