"""Defines a simulated job and its report. Times are in seconds into the trace."""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from airflow_skynomad.clouds.interface import MIN_BILLED_SECONDS, Timing
from airflow_skynomad.durations import format_duration
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.markets.market import Market
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.scheduler.job import JobSpec
from airflow_skynomad.work_error import DEFAULT_WORK_ERROR

LONGEST_STEP_SECONDS = 600.0
HISTORY_STEP_SECONDS = 7200
SOLD_OUT_SECONDS = 6 * 3600
LEAST_SAVE_EVERY_SECONDS = 1
"""Every save is simulated, and millions of them would take minutes."""


@dataclass(frozen=True)
class Case:
    """A `Case` describes one job to simulate, and the market that it runs in."""

    market: Market = field(repr=False)
    """The traces of the zones that the job may use."""
    work_seconds: float
    deadline_seconds: float
    """The deadline, counted from the job's start."""
    start_seconds: float = 0.0
    cold_start_seconds: float = 360.0
    checkpoint_gb: float = 0.0
    num_nodes: int = 1
    probe_seconds: float = 7200.0
    scenario: str = "job"
    history_seconds: float = 0.0
    """How much history the job starts with, as a sample of every zone every two hours."""
    save_seconds: float | None = None
    """How long a save takes. A preemption loses the work since the last save, unless this is
    None."""
    save_every_seconds: float | None = None
    """The work between the job's own saves, infinite if it makes none. With None, the job saves
    when it is asked to."""
    actual_work_seconds: float | None = None
    """The work that the job really needs, or None if that is the `work_seconds` it declares."""
    work_error: float = 0.0
    refusal_seconds: float = 0.0
    """How long a launch takes to be refused for lack of capacity."""
    sold_out_percent: float = 0.0
    """The share of its six-hour blocks in which a zone without spot refuses on-demand too."""
    poll_seconds: float | None = None
    """The loop's poll interval. If set, the loop has a public cloud's timings, not the paper's."""
    timing: Timing | None = None
    """Timings that override those that `poll_seconds` selects."""
    stride_seconds: float = 0.0
    """The longest that the loop may sleep while little can change, to speed the simulation up."""
    saves_on_stop: bool = True
    """Whether the job saves on SIGTERM. If not, leaving a machine loses its unsaved work."""
    reports_progress: bool = False
    checkpoint_interval_seconds: float | None = None
    """The operator's `checkpoint_interval`, which is all that the policy is told of the saves."""

    @property
    def needed_seconds(self) -> float:
        return self.actual_work_seconds or self.work_seconds

    @property
    def run_seconds_per_work_second(self) -> float:
        """The run time that an agent reports per second of work, including the job's saves."""
        return 1 + (self.save_seconds or 0.0) / (self.save_every_seconds or math.inf)

    @property
    def told_work_seconds(self) -> float:
        """The operator's `work`. Where that is exact, it includes the job's own saves."""
        is_exact = self.actual_work_seconds is None
        return self.work_seconds * (self.run_seconds_per_work_second if is_exact else 1.0)

    @property
    def uninterrupted_seconds(self) -> float:
        """How long the job takes on one machine, with its cold start and its own saves."""
        saves = self.needed_seconds // (self.save_every_seconds or math.inf)
        return self.cold_start_seconds + self.needed_seconds + saves * (self.save_seconds or 0.0)

    def known_exactly(self) -> Case:
        return replace(self, work_seconds=self.needed_seconds)

    def in_the_field(self, work_error: float | None = None) -> Case:
        """Return the case with the operator's default poll and `work_error` where they apply.

        The poll applies with a wrong estimate, slow refusals or sold-out on-demand, and
        `work_error` with a wrong estimate. Values that were given are kept.
        """
        if work_error is None:
            work_error = DEFAULT_WORK_ERROR if self.actual_work_seconds else 0.0
        is_field = self.actual_work_seconds or self.refusal_seconds or self.sold_out_percent
        poll_seconds = self.poll_seconds or (JobSpec.poll_seconds if is_field else None)
        return replace(self, work_error=work_error, poll_seconds=poll_seconds)

    def is_sold_out(self, zone: str, at_seconds: float) -> bool:
        draw = zlib.crc32(f"{zone}:{int(at_seconds // SOLD_OUT_SECONDS)}".encode()) % 100
        has_spot = self.market[zone].has_capacity(at_seconds, self.num_nodes)
        return draw < self.sold_out_percent and not has_spot

    @property
    def step_seconds(self) -> float:
        """The time between the loop's steps: the poll, or else a divisor of the trace's tick."""
        tick = min(trace.tick_seconds for trace in self.market.values())
        return self.poll_seconds or tick / math.ceil(tick / LONGEST_STEP_SECONDS)

    @property
    def trace_seconds(self) -> float:
        """The length of the shortest zone's trace, after which it repeats."""
        return min(trace.length_seconds for trace in self.market.values())

    @property
    def window_seconds(self) -> float:
        """The deadline, or the least that the job takes if that is longer."""
        return max(self.deadline_seconds, self.uninterrupted_seconds)

    @property
    def history_ages_seconds(self) -> range:
        """The ages of the history's samples at the job's start, oldest first."""
        count = int(min(self.history_seconds, self.start_seconds) // HISTORY_STEP_SECONDS)
        return range(count * HISTORY_STEP_SECONDS, 0, -HISTORY_STEP_SECONDS)

    def check_fits(self) -> None:
        """Raise `BadArgument` if the settings are invalid, or the job runs past the trace's end."""
        if self.poll_seconds is not None and self.poll_seconds < 1:
            raise BadArgument(f"A poll of {self.poll_seconds:g} s is too short. Give 1 s or more.")
        if self.save_seconds is None and (self.save_every_seconds or not self.saves_on_stop):
            raise BadArgument(
                "A job with its own way of saving needs the time that a save takes: give "
                "--save-time, or save_seconds in a suite. Without it, no work is ever lost."
            )
        if (self.save_every_seconds or math.inf) < LEAST_SAVE_EVERY_SECONDS:
            raise BadArgument(
                f"The work between two saves must be {LEAST_SAVE_EVERY_SECONDS}s or more, and it "
                f"is {self.save_every_seconds:g}s."
            )
        for what, seconds in [("save", self.save_seconds), ("refusal", self.refusal_seconds)]:
            if (seconds or 0.0) >= self.deadline_seconds:
                raise BadArgument(
                    f"A {what} of {format_duration(seconds or 0.0)} must be shorter than the "
                    f"deadline of {format_duration(self.deadline_seconds)}."
                )
        window = self.window_seconds
        end = self.start_seconds + window
        if end > self.trace_seconds:
            shortest = min(self.market.values(), key=lambda trace: trace.length_seconds)
            raise BadArgument(
                f"A job that starts {format_duration(self.start_seconds)} into the trace and has "
                f"{format_duration(window)} to run passes its end by "
                f"{format_duration(end - self.trace_seconds)}: zone {shortest.name!r} lasts "
                f"{format_duration(self.trace_seconds)}. "
                "Start earlier, shorten the job, or leave the zone out."
            )

    def bill(self, stints: Sequence[Stint]) -> tuple[float, float]:
        """Return simulated launches' compute cost and cold-start cost, billed by the second."""
        total = cold = 0.0
        for stint in stints:
            seconds = max(MIN_BILLED_SECONDS, stint.to_seconds - stint.from_seconds)
            total += self._usd(stint, seconds)
            cold += self._usd(stint, min(seconds, self.cold_start_seconds))
        return total - cold, cold

    def _usd(self, stint: Stint, seconds: float) -> float:
        trace, at = self.market[stint.zone], stint.from_seconds
        if stint.mode is Mode.ON_DEMAND:
            return self.num_nodes * trace.on_demand_usd_per_hour * seconds / 3600
        return self.num_nodes * trace.spot_usd(at, at + seconds)


@dataclass(frozen=True)
class Stint:
    """A `Stint` is one simulated launch, from its request to its end."""

    zone: str
    mode: Mode
    from_seconds: float
    to_seconds: float
    saves_seconds: tuple[float, ...] = ()
    """When each of its saves ended."""


@dataclass(frozen=True)
class Probe:
    """A `Probe` is a spot request that ran nothing: a probe, a refusal or a discarded launch."""

    zone: str
    at_seconds: float


@dataclass(frozen=True)
class Report:
    """A `Report` holds the costs and the history of one simulated job."""

    case: Case
    policy: str
    stints: Sequence[Stint]
    probes: Sequence[Probe]
    compute_usd: float
    cold_start_usd: float
    probe_usd: float
    egress_usd: float
    preemptions: float
    migrations: float
    is_finished: bool = True
    """False if the job was given up, long after its deadline."""
    by_zone: Sequence[Report] = ()
    """A single-zone policy's run in each zone, of which this is the mean. Otherwise empty."""

    @property
    def cost_usd(self) -> float:
        return self.compute_usd + self.cold_start_usd + self.probe_usd + self.egress_usd

    @property
    def elapsed_seconds(self) -> float:
        """The time that the job took. For a mean over zones, it is the slowest zone's."""
        if self.by_zone:
            return max(each.elapsed_seconds for each in self.by_zone)
        return self.stints[-1].to_seconds - self.case.start_seconds if self.stints else 0.0

    @property
    def deadline_met(self) -> bool:
        return self.is_finished and self.elapsed_seconds <= self.case.deadline_seconds + 1e-3

    @property
    def on_demand_cost_usd(self) -> float:
        case = self.case
        price = min(trace.on_demand_usd_per_hour for trace in case.market.values())
        return price * case.num_nodes * case.uninterrupted_seconds / 3600
