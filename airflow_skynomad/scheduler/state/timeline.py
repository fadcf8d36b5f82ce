"""The timeline is the history that a job's page shows. It is bounded, and decides nothing."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import TypeVar

from airflow_skynomad.policy.model import Choice, Mode, Offer, Zone
from airflow_skynomad.policy.planner.plan import Plan

MAX_SAMPLES = 200
MAX_TURNS = 60
MAX_CANDIDATES = 6
MAX_PROBES = 200
MAX_STALLS = 5
MAX_WAITS = 30
MAX_FAILED_TRIES = 10


class Fate(StrEnum):
    """A fate says what became of an offer in a decision."""

    CHOSEN = "chosen"
    REFUSED = "refused"
    """The offer ranked above the chosen one, but could not be launched."""
    RANKED_LOWER = "ranked lower"
    NOT_WORTH_IT = "not worth it"


@dataclass(frozen=True, slots=True)
class Candidate:
    """A candidate is an offer that a decision considered, with its scores and its fate."""

    zone: str
    mode: Mode
    usd_per_hour: float
    egress_usd: float
    fate: Fate
    utility: float | None = None
    lifetime_hours: float | None = None
    machine_type: str = ""
    terms: str = ""
    """This is "reservation NAME", "flex-start" or "cluster", or "" for spot and on-demand."""


@dataclass(frozen=True, slots=True)
class Turn:
    """A turn is a decision that changed where the job runs. A pause has no chosen candidate."""

    at: float
    reason: str
    is_safety_net: bool
    candidates: tuple[Candidate, ...]


@dataclass(frozen=True, slots=True)
class Sample:
    """A sample records the work that was done and saved at one time."""

    at: float
    done_seconds: float
    saved_seconds: float


@dataclass(frozen=True, slots=True)
class GpuSample:
    """A GPU sample records how busy and how full the job's GPUs were at one time."""

    at: float
    percent: int
    """This is the mean utilization of the GPUs."""
    memory_percent: int
    """This is the share of memory in use on the fullest GPU."""


@dataclass(frozen=True, slots=True)
class ProbeMark:
    """A probe mark records whether a probe found spot capacity in a zone."""

    at: float
    zone: str
    had_capacity: bool


@dataclass(frozen=True, slots=True)
class Stall:
    """A stall is a period in which the job showed no sign of progress."""

    since: float
    zone: str
    until: float | None = None
    has_recovered: bool = False
    """This is true if the job went on by itself, on the same machine."""


@dataclass(frozen=True, slots=True)
class Wait:
    """A wait is a period in which the job had no machine."""

    since: float
    reason: str
    until: float | None = None


@dataclass(frozen=True, slots=True)
class FailedTry:
    """This records a try that ended without success and was followed by another."""

    at: float
    number: int
    reason: str


S = TypeVar("S", Sample, GpuSample)


@dataclass
class Timeline:
    """The timeline holds the samples and events that a job's page shows."""

    samples: list[Sample] = field(default_factory=list)
    """These samples of progress cover the whole job, and are thinned evenly as it goes on."""
    gpu_samples: list[GpuSample] = field(default_factory=list)
    turns: list[Turn] = field(default_factory=list)
    probes: list[ProbeMark] = field(default_factory=list)
    stalls: list[Stall] = field(default_factory=list)
    waits: list[Wait] = field(default_factory=list)
    failed_tries: list[FailedTry] = field(default_factory=list)
    reserve_seconds: float = 0.0
    """The safety net takes over when the slack falls below this, as last computed."""
    earliest_finish: float | None = None
    speedup: float = 1.0
    """This is how many times faster than real time the job's market was played."""
    is_at_risk: bool = False
    """The safety net has had to take over, or the deadline is out of reach."""

    def sample(self, sample: Sample, window_seconds: float) -> None:
        _append(self.samples, sample, window_seconds)

    def sample_gpus(self, sample: GpuSample, window_seconds: float) -> None:
        _append(self.gpu_samples, sample, window_seconds)

    def turn(self, at: float, plan: Plan, winner: Choice) -> None:
        """Record a decision that changed where the job runs, with its best candidates."""
        wanted, offers = plan.wanted, plan.situation.offers
        place = len(wanted) if winner.offer is None else wanted.index(winner)
        fates = [Fate.REFUSED] * place + [Fate.CHOSEN] + [Fate.RANKED_LOWER] * MAX_CANDIDATES
        ranked = [
            _candidate(choice.offer, fate, choice)
            for choice, fate in zip(wanted, fates, strict=False)
            if choice.offer
        ]
        # However many were refused, the winner stays in the list.
        del ranked[MAX_CANDIDATES - 2 : place]
        tried = [choice.offer for choice in wanted]
        others = sorted((o for o in offers if o not in tried), key=lambda o: o.usd_per_hour)
        ranked += [_candidate(offer, Fate.NOT_WORTH_IT) for offer in others[:MAX_CANDIDATES]]
        turn = Turn(at, winner.reason, plan.is_safety_net, tuple(ranked[:MAX_CANDIDATES]))
        self.turns = [*self.turns, turn][-MAX_TURNS:]
        self.is_at_risk |= plan.is_safety_net
        self.end_wait(at)

    def wait(self, at: float, reason: str) -> None:
        """Record the start of a wait, or update the reason for the current one."""
        if self.waits and self.waits[-1].until is None:
            at = self.waits.pop().since
        self.waits = [*self.waits, Wait(at, reason)][-MAX_WAITS:]

    def end_wait(self, at: float) -> None:
        if self.waits and self.waits[-1].until is None:
            self.waits[-1] = replace(self.waits[-1], until=at)

    def fail_try(self, failed: FailedTry) -> None:
        self.end_wait(failed.at)
        self.failed_tries = [*self.failed_tries, failed][-MAX_FAILED_TRIES:]

    def begin_stall(self, since: float, zone: str) -> None:
        self.stalls = [*self.stalls, Stall(since, zone)][-MAX_STALLS:]

    def end_stall(self, at: float, *, has_recovered: bool) -> None:
        """End the oldest open stall. An old machine may still be ending when a new one stalls."""
        for index, stall in enumerate(self.stalls):
            if stall.until is None:
                self.stalls[index] = replace(stall, until=at, has_recovered=has_recovered)
                return

    def probed(self, at: float, found: Mapping[Zone, bool | None]) -> None:
        marks = (ProbeMark(at, zone.name, has) for zone, has in found.items() if has is not None)
        self.probes = [*self.probes, *marks][-MAX_PROBES:]


def _append(samples: list[S], sample: S, window_seconds: float) -> None:
    # The last sample is always the newest, and is replaced if it is close to the one before.
    if len(samples) > 1 and samples[-1].at - samples[-2].at < window_seconds / MAX_SAMPLES:
        samples.pop()
    samples.append(sample)
    if len(samples) > MAX_SAMPLES + 2:
        del samples[1:-1:2]


def _candidate(offer: Offer, fate: Fate, choice: Choice | None = None) -> Candidate:
    scores = (choice.utility, choice.lifetime_hours) if choice else (None, None)
    # JSON has no infinity.
    utility, lifetime = (each if each is None or abs(each) < 1e300 else None for each in scores)
    zone, terms = offer.zone, offer.capacity.label if offer.capacity else ""
    return Candidate(
        zone.name,
        offer.mode,
        offer.usd_per_hour,
        offer.egress_usd,
        fate,
        utility,
        lifetime,
        zone.machine_type,
        terms,
    )
