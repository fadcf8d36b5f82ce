"""What a policy is shown, and what it answers. Times are hours since the job's start."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, NamedTuple, Protocol

from airflow_skynomad.policy.history import Span


class Mode(StrEnum):
    SPOT = "spot"
    ON_DEMAND = "on_demand"

    @property
    def label(self) -> str:
        return self.value.replace("_", "-")


class Region(NamedTuple):
    """A place with a bucket. Moving data between two of them costs egress."""

    cloud: str
    account: str
    name: str

    def shares_account(self, other: Region) -> bool:
        return (self.cloud, self.account) == (other.cloud, other.account)


class Zone(NamedTuple):
    """The unit of spot capacity, which the paper calls a region."""

    region: Region
    name: str
    machine_type: str


Pool = tuple[Zone, Mode, str]
"""What a launch asks for. The last part is the name of its `Capacity`, if it has one."""


@dataclass(frozen=True, slots=True)
class Capacity:
    """Terms for a machine other than plain spot or on-demand. A policy is never offered them."""

    kind: Literal["reservation", "block", "flex-start", "cluster"]
    """A block is a reservation that the cloud wants named as one in the request."""
    name: str = "flex-start"
    until: float | None = None
    """The Unix time at which the cloud takes its machines back."""
    free: int | None = None
    """How many machines are left in it, where that is known."""
    freeing: int = 0
    """How many more places are held by machines that are shutting down, and will soon be free."""

    @property
    def queues(self) -> bool:
        """Whether a request waits for its turn, where any other would be refused."""
        return self.kind in ("flex-start", "cluster")

    @property
    def label(self) -> str:
        return self.name if self.queues else f"reservation {self.name}"


CLUSTER = Capacity("cluster", "cluster")
"""The terms of a team's own cluster. Its offers have the mode `SPOT`, as it can evict a job."""


@dataclass(frozen=True, slots=True)
class Offer:
    """One way to run the job. Whether a spot offer has capacity is unknown until it is tried."""

    zone: Zone
    mode: Mode
    usd_per_hour: float
    egress_usd: float = 0.0
    """The price of bringing the job's data here from where it is now."""
    speed: float = 1.0
    """Hours of the job's work done in one hour here."""
    capacity_score: float | None = None
    """The cloud's own word on how likely this spot request is to be met, from 0 to 1."""
    free_hours: float = 0.0
    """A machine that is preempted this soon after its launch is not billed."""
    capacity: Capacity | None = None
    is_speed_known: bool = True
    """False where `speed` is a guess."""
    leave_by_hours: float = math.inf
    """When the job must begin to leave, because the cloud will take this capacity back."""

    @property
    def usd_per_work_hour(self) -> float:
        return self.usd_per_hour / self.speed

    @property
    def pool(self) -> Pool:
        return self.zone, self.mode, self.capacity.name if self.capacity else ""


@dataclass(frozen=True, slots=True)
class Job:
    work_hours: float
    """The paper's P, as now estimated. Always more than the progress of an unfinished job."""
    deadline_hours: float
    """The paper's T."""
    cold_start_hours: float
    """The paper's d."""
    step_hours: float = 0.0
    """The longest wait until the policy is asked again."""
    recovery_hours: float = 0.0
    """Beyond a step and a cold start: to notice a loss, move the checkpoint and ride out faults."""
    probe_interval_hours: float = 2.0
    save_interval_hours: float = 0.0
    """The work that goes unsaved between two of the job's own saves. Zero until that is known."""
    save_hours: float | None = None
    """What a save takes, if the job has been seen to save when asked."""
    overrun_hours: float = 0.0
    """The work beyond `work_hours` that the guarantee allows for."""
    uncovered_hours: float = 0.0
    """What `work_error` asks for beyond that, and the window is too short to keep."""
    shortage_hours: float = 0.0
    """Kept in case no zone sells on-demand just when it is needed."""
    has_outlived: bool = False
    """It has run for longer than any estimate, so `work_hours` is a guess."""
    shared_hours: float = 0.0
    """In a tight window, further time that is kept for those margins while the job waits or
    changes machine. Only a running machine's unsaved work may use it."""
    saves_on_stop: bool | None = None
    """Whether the job saves on SIGTERM. None until it has been seen to be stopped."""
    least_work_hours: float | None = None
    """The shortest that the job may turn out to be. None means `work_hours`."""
    move_usd: float = 0.0
    """The most that it costs to move the job's checkpoint between two of its regions."""


@dataclass(frozen=True, slots=True)
class Running:
    """The machine that the job has now."""

    offer: Offer
    cold_start_left_hours: float = 0.0
    is_safety_net: bool = False
    """It was launched by a decision marked `safety_net`."""
    free_hours: float = 0.0
    """What is left of its offer's."""
    age_hours: float = 0.0
    since_save_hours: float = 0.0
    """How long ago its newest checkpoint arrived, or else its command started."""


@dataclass(frozen=True, slots=True)
class Baseline:
    """The on-demand machine that the job would have run on, had it never tried spot."""

    zone: Zone
    egress_usd: float
    """What it would have cost to bring the job's data there at the start."""


@dataclass(frozen=True, slots=True)
class Situation:
    job: Job
    now_hours: float
    progress_hours: float
    """The paper's p(t): work done, saved or not."""
    saved_hours: float
    """The work in the newest durable checkpoint. The guarantee counts only this."""
    running: Running | None
    offers: Sequence[Offer]
    """Never empty. It may lack on-demand offers: some machines have none."""
    history: Mapping[Zone, Sequence[Span]]
    """What probes, launches and preemptions showed, oldest first: this job's, and other tasks'.
    Times below zero are from before its start."""
    last_probe_hours: float | None = None
    last_zone: Zone | None = None
    """Where the job runs, or last ran."""
    spent_usd: float = 0.0
    """What the job has cost so far, less what its own failures in earlier tries have wasted."""
    idle_hours: float = 0.0
    """How long the job has been without a machine."""
    longest_unsaved_hours: float = 0.0
    """The most work that has gone unsaved since the job last saved by itself."""
    baseline: Baseline | None = None
    """What the limit on the bill is measured against. None means today's fallback."""


@dataclass(frozen=True, slots=True)
class Choice:
    offer: Offer | None
    """None is the paper's idle: end the machine and wait."""
    reason: str
    """For the task log, after the zone, the mode and the price, e.g. "saves $0.34/h"."""
    utility: float | None = None
    """Net dollars per hour, from policies that have such a number."""
    lifetime_hours: float | None = None


@dataclass(frozen=True, slots=True)
class Decision:
    attempts: Sequence[Choice] = ()
    """Tried in order until one succeeds. If none does, the job stays as it is."""
    reason: str = ""
    """Why staying as it is would be right, e.g. "no offer is worth its price yet"."""
    safety_net: bool = False
    """The deadline leaves no other choice."""
    stands_hours: float = 0.0
    """For how long it need not be made again, while nothing but the time and the work change."""


class Policy(Protocol):
    """A pure function of the situation. It may be rebuilt between any two calls."""

    def probes(self, situation: Situation) -> Sequence[Zone]:
        """The zones to probe now. `decide` is then shown what they found."""

    def decide(self, situation: Situation) -> Decision:
        """What to try now, best first."""
