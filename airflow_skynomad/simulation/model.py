"""A simulated job, and what became of it. Times are seconds into the trace."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from airflow_skynomad.clouds.interface import MIN_BILLED_SECONDS
from airflow_skynomad.durations import format_duration
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.markets.market import Market
from airflow_skynomad.policy.model import Mode

LONGEST_STEP_SECONDS = 600.0
HISTORY_STEP_SECONDS = 7200


@dataclass(frozen=True)
class Case:
    market: Market = field(repr=False)
    """Only the zones that the job may use."""
    work_seconds: float
    deadline_seconds: float
    """From the start."""
    start_seconds: float = 0.0
    cold_start_seconds: float = 360.0
    checkpoint_gb: float = 0.0
    num_nodes: int = 1
    probe_seconds: float = 7200.0
    scenario: str = "job"
    history_seconds: float = 0.0
    """How far back the job knows two-hourly samples of every zone."""
    save_seconds: float | None = None
    """What a save takes; a preemption then loses the work since the last. None: no work is lost."""
    save_every_seconds: float | None = None
    """The work between saves. None: the job saves when it is asked to."""

    @property
    def step_seconds(self) -> float:
        """A tick of the trace, or an even part of a long one: nothing changes in between."""
        tick = min(trace.tick_seconds for trace in self.market.values())
        return tick / math.ceil(tick / LONGEST_STEP_SECONDS)

    @property
    def trace_seconds(self) -> float:
        """Where the shortest zone ends, and starts over."""
        return min(trace.length_seconds for trace in self.market.values())

    @property
    def window_seconds(self) -> float:
        """The deadline, or the least that the job takes if that is longer."""
        return max(self.deadline_seconds, self.work_seconds + self.cold_start_seconds)

    @property
    def history_ages_seconds(self) -> range:
        """The samples' ages at the start, oldest first, as far back as the trace goes."""
        count = int(min(self.history_seconds, self.start_seconds) // HISTORY_STEP_SECONDS)
        return range(count * HISTORY_STEP_SECONDS, 0, -HISTORY_STEP_SECONDS)

    def check_fits(self) -> None:
        """Refuse a job whose cost would rest on a trace that has started over."""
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
        """Dollars for compute and for cold starts, to the second."""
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
    """One launch, from its request to its end."""

    zone: str
    mode: Mode
    from_seconds: float
    to_seconds: float


@dataclass(frozen=True)
class Probe:
    """A probe, or a launch that found no capacity."""

    zone: str
    at_seconds: float


@dataclass(frozen=True)
class Report:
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
    """False if it was given up, long after its deadline."""
    by_zone: Sequence[Report] = ()
    """The runs of a single-zone policy. This report is their mean, and has no stints itself."""

    @property
    def cost_usd(self) -> float:
        return self.compute_usd + self.cold_start_usd + self.probe_usd + self.egress_usd

    @property
    def elapsed_seconds(self) -> float:
        """For a mean over zones, that of the slowest."""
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
        return price * case.num_nodes * (case.work_seconds + case.cold_start_seconds) / 3600
