"""Defines a policy's input and output. Times are in hours since the job's start."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, NamedTuple, Protocol

from airflow_skynomad.policy.history import Span


class Mode(StrEnum):
    """A `Mode` says whether a machine is bought as spot or on-demand."""

    SPOT = "spot"
    ON_DEMAND = "on_demand"

    @property
    def label(self) -> str:
        return self.value.replace("_", "-")


class Region(NamedTuple):
    """A `Region` is a cloud location with a bucket.

    Moving data between two of them costs egress.
    """

    cloud: str
    account: str
    name: str

    def shares_account(self, other: Region) -> bool:
        return (self.cloud, self.account) == (other.cloud, other.account)


class Zone(NamedTuple):
    """A `Zone` is one machine type in one availability zone. The paper calls this a region."""

    region: Region
    name: str
    machine_type: str


Pool = tuple[Zone, Mode, str]
"""A pool is what a launch asks for: a zone, a mode, and a reservation's or queue's name or ""."""


@dataclass(frozen=True, slots=True)
class Capacity:
    """A `Capacity` is a reservation, flex-start or a cluster. A policy is never offered one."""

    kind: Literal["reservation", "block", "flex-start", "cluster"]
    """A block is a reservation that a launch request must declare as a capacity block."""
    name: str = "flex-start"
    until: float | None = None
    """The Unix time at which the cloud takes its machines back, or None if no end is known."""
    free: int | None = None
    """How many more machines the reservation has room for, or None if that is not known."""
    freeing: int = 0
    """How many more places are held by machines that are shutting down, and will soon be free."""

    @property
    def queues(self) -> bool:
        """Whether a request waits in a queue when no machine is free, instead of being refused."""
        return self.kind in ("flex-start", "cluster")

    @property
    def label(self) -> str:
        return self.name if self.queues else f"reservation {self.name}"


CLUSTER = Capacity("cluster", "cluster")
"""This marks the offers of a team's own cluster. They count as spot, since it can evict a job."""


@dataclass(frozen=True, slots=True)
class Offer:
    """An `Offer` is one place and price for the job. Spot capacity is unknown until it is tried."""

    zone: Zone
    mode: Mode
    usd_per_hour: float
    egress_usd: float = 0.0
    """The price of bringing the job's data here from where it is now."""
    speed: float = 1.0
    """Hours of the job's work done in one hour here."""
    capacity_score: float | None = None
    """The cloud's score from 0 to 1 for the chance that this spot request succeeds, or None."""
    free_hours: float = 0.0
    """A machine that is preempted this soon after its launch is not billed."""
    capacity: Capacity | None = None
    is_speed_known: bool = True
    """False if `speed` is only a guess."""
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
    """A `Job` holds the work, the deadline and the overheads that a policy plans around."""

    work_hours: float
    """The estimated total work, the paper's P. It always exceeds an unfinished job's progress."""
    deadline_hours: float
    """The deadline, the paper's T."""
    cold_start_hours: float
    """The time from a launch until the job is working again, the paper's d."""
    step_hours: float = 0.0
    """The longest wait until the policy is asked again."""
    recovery_hours: float = 0.0
    """The time, beyond a step and a cold start, to notice a loss, move the checkpoint and retry."""
    probe_interval_hours: float = 2.0
    save_interval_hours: float = 0.0
    """The work that goes unsaved between two of the job's own saves. Zero until that is known."""
    save_hours: float | None = None
    """How long a save takes. None unless the job has been seen to save when asked."""
    overrun_hours: float = 0.0
    """The work beyond `work_hours` that the guarantee allows for."""
    uncovered_hours: float = 0.0
    """The part of the overrun that `work_error` asks for and the window is too short to cover."""
    shortage_hours: float = 0.0
    """The time reserved in case every zone is sold out of on-demand when the job needs it."""
    has_outlived: bool = False
    """Whether the job has run for longer than every estimate, so that `work_hours` is a guess."""
    shared_hours: float = 0.0
    """In a tight window, extra time for an overrun or a shortage that is reserved while the job
    waits or changes machine. Only a running machine's unsaved work may use it."""
    saves_on_stop: bool | None = None
    """Whether the job saves on SIGTERM. None until it has been seen to be stopped."""
    least_work_hours: float | None = None
    """The shortest that the job may turn out to be. None means `work_hours`."""
    move_usd: float = 0.0
    """The most that it costs to move the job's checkpoint between two of its regions."""


@dataclass(frozen=True, slots=True)
class Running:
    """`Running` describes the machine that the job has now."""

    offer: Offer
    cold_start_left_hours: float = 0.0
    is_safety_net: bool = False
    """Whether the machine was launched by a decision marked `safety_net`."""
    free_hours: float = 0.0
    """How much is left of the offer's `free_hours`, in which a preempted machine is not billed."""
    age_hours: float = 0.0
    since_save_hours: float = 0.0
    """The time since the machine's newest checkpoint, or since its command started if it has
    none."""


@dataclass(frozen=True, slots=True)
class Baseline:
    """A `Baseline` is the on-demand machine that the job would have used without spot."""

    zone: Zone
    egress_usd: float
    """What it would have cost to bring the job's data there at the start."""


@dataclass(frozen=True, slots=True)
class Situation:
    """A `Situation` is everything that a policy is shown when it decides."""

    job: Job
    now_hours: float
    progress_hours: float
    """The work done so far, saved or not: the paper's p(t)."""
    saved_hours: float
    """The work in the newest durable checkpoint. The guarantee counts only this."""
    running: Running | None
    offers: Sequence[Offer]
    """The ways to run the job. There is at least one, but there may be no on-demand offer."""
    history: Mapping[Zone, Sequence[Span]]
    """What this job's and other tasks' probes, launches and preemptions showed of each zone, oldest
    first. Times below zero are from before this job's start."""
    last_probe_hours: float | None = None
    last_zone: Zone | None = None
    """The zone where the job runs or last ran. None before its first launch."""
    spent_usd: float = 0.0
    """What the job has cost so far, less what its own failures in earlier tries have wasted."""
    idle_hours: float = 0.0
    """How long the job has been without a machine."""
    longest_unsaved_hours: float = 0.0
    """The most work that has gone unsaved since the job last saved by itself."""
    baseline: Baseline | None = None
    """The reference for the limit on the bill. None means the current on-demand fallback."""


@dataclass(frozen=True, slots=True)
class Choice:
    """A `Choice` is one thing for the job to try, with the reason for it."""

    offer: Offer | None
    """The offer to launch. None means to end the machine and wait, which the paper calls idle."""
    reason: str
    """The text that the task log shows after the zone and the price, such as "saves $0.34/h"."""
    utility: float | None = None
    """The offer's net value in dollars per hour, if the policy computes one."""
    lifetime_hours: float | None = None


@dataclass(frozen=True, slots=True)
class Decision:
    """A `Decision` is a policy's answer: what to try, or why to change nothing."""

    attempts: Sequence[Choice] = ()
    """The choices to try, in order, until one succeeds. If none does, the job stays as it is."""
    reason: str = ""
    """Why staying as it is would be right, e.g. "no offer is worth its price yet"."""
    safety_net: bool = False
    """Whether the deadline forces this decision."""
    stands_hours: float = 0.0
    """How long the decision may be reused, as long as only the time and the progress change."""


class Policy(Protocol):
    """A `Policy` chooses where a job runs.

    It must be a pure function of the situation, since it may be rebuilt between any two calls.
    """

    def probes(self, situation: Situation) -> Sequence[Zone]:
        """Return the zones to probe now. `decide` is then shown the results."""

    def decide(self, situation: Situation) -> Decision:
        """Return what to try now, best first."""
