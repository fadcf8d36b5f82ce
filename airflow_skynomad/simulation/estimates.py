"""This module estimates a planned job's cost by simulating it on many markets.

The simulations include lost work, slow refusals and errors in the estimate of the work.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from statistics import fmean

from airflow_skynomad.clouds.interface import Timing
from airflow_skynomad.durations import format_duration
from airflow_skynomad.markets.market import Market
from airflow_skynomad.markets.traces import trace_zones
from airflow_skynomad.policy import rules
from airflow_skynomad.policy.model import Situation
from airflow_skynomad.scheduler.job import JobSpec
from airflow_skynomad.simulation import scenarios
from airflow_skynomad.simulation.habits import Habits
from airflow_skynomad.simulation.model import LONGEST_STEP_SECONDS, Case
from airflow_skynomad.simulation.scenarios import (
    Candidate,
    Recorded,
    Scenarios,
    spot_usd_per_work_hour,
)
from airflow_skynomad.simulation.simulate import on_every_core, simulate

SIMULATIONS = 100
EXTRA_SLACK = (0.25, 1.0)
"""The deadline extensions that a plan tries, as shares of the job's run time."""
MOST_ZONES = 6
"""The most zones that are simulated, which keeps a plan fast."""
STRIDES = 24
"""The simulator may skip ahead by the job's run time divided by this, which keeps a plan fast."""
SAVE_SECONDS = 30.0
REFUSAL_SECONDS = 20.0
SOLD_OUT_PERCENT = 50.0
"""These three assumptions match the benchmark's ordinary suite."""


@dataclass(frozen=True)
class Estimate:
    """An estimate summarises the cost and the lateness of one variant of a job over all markets."""

    extra_slack_seconds: float
    low_usd: float
    mean_usd: float
    high_usd: float
    deadlines_met: int
    simulations: int
    median_usd: float
    p90_usd: float
    late_chance: float
    uses_the_slack: bool = True
    """False if the extra slack made the job dearer. The figures are then those without it."""


@dataclass(frozen=True)
class Alternative:
    """An alternative is the estimate for the job if it ran on only one kind of GPU."""

    gpus: str
    speed: float | None
    """The GPU's relative speed. If it is None (unknown), the GPU is simulated at speed 1."""
    estimate: Estimate


@dataclass(frozen=True)
class OtherSaving:
    """This is the estimate for the job if its script were changed to save in another way."""

    save_every_seconds: float | None
    saves_on_stop: bool
    change: str
    """The change in words, such as "on SIGTERM"."""
    estimate: Estimate


@dataclass(frozen=True)
class Estimates:
    """This holds the job's likely cost, and its cost after each change that a plan suggests."""

    likely: Estimate
    more_slack: Sequence[Estimate]
    other_saving: Sequence[OtherSaving]
    alternatives: Sequence[Alternative]
    assumptions: Sequence[str]


@dataclass(frozen=True)
class _Variant:
    zones: tuple[Candidate, ...]
    speed: float
    habits: Habits
    extra_seconds: float = 0.0


@dataclass(frozen=True)
class _Experiment:
    case: Case
    """The job at speed 1, with an empty market."""
    policy: str
    scenarios: Scenarios
    variants: Sequence[_Variant]

    def run(self, index: int) -> list[tuple[float, bool]]:
        """Simulate every variant on market number `index`, and return each (cost, deadline met)."""
        # Golden-ratio steps spread the errors evenly, and independently of the kind of market.
        error = self.case.work_error * (2 * (index * 0.618034 % 1) - 1)
        results = []
        for each in self.variants:
            market, start = self.scenarios.market(index, each.zones)
            work = self.case.work_seconds / each.speed
            case = each.habits.applied_to(self.case, each.speed)
            # `work` includes the saves that the job makes today, and not any that it might add.
            bare = work / self.case.run_seconds_per_work_second
            case = replace(
                case,
                market=_at_one_speed(market, each.zones, each.speed),
                start_seconds=start,
                work_seconds=bare * case.run_seconds_per_work_second,
                actual_work_seconds=bare * max(0.5, 1 + error),
                deadline_seconds=self.case.deadline_seconds + each.extra_seconds,
                stride_seconds=max(LONGEST_STEP_SECONDS, work / STRIDES),
            )
            report = simulate(case, self.policy)
            results.append((report.cost_usd, report.deadline_met))
        return results


def estimates(
    at_start: Situation,
    spec: JobSpec,
    habits: Habits,
    zones: Sequence[Candidate],
    trace: Recorded | None,
    timing: Timing,
) -> Estimates:
    """Simulate the job and its variants on many markets, and return their costs.

    The simulations run in market time, which passes `timing.speedup` times faster than the wall
    clock.
    """
    job, speed, speedup = at_start.job, rules.fallbacks(at_start)[0].speed, timing.speedup
    work, reserve = job.work_hours * 3600 / speed, rules.reserve_hours(job) * 3600
    habits = habits.in_market_time(speedup, job.work_hours)
    case = habits.applied_to(_case(at_start, spec, timing), 1.0)
    notes = _assumptions(case, habits, speedup)
    extras = [
        max(0.0, work + reserve - case.deadline_seconds) + share * work for share in EXTRA_SLACK
    ]
    if case.deadline_seconds > (most := work + reserve + max(3 * work, 86400)):
        case, extras = replace(case, deadline_seconds=most), []
        notes.append(f"Only the first {format_duration(most / speedup)} are used for waiting.")

    recorded = set(trace_zones(trace.folder)) if trace else set()
    known = [each for each in zones if each.is_speed_known]
    if not any(each.on_demand_usd_per_hour for each in known):
        known = list(zones)
    main = _Variant(_shortlist(known, recorded), speed, habits)
    kinds = {
        kind: [z for z in zones if z.gpus == kind]
        for kind in dict.fromkeys(z.gpus for z in zones)
        if kind
    }
    alone = {
        kind: _Variant(_shortlist(own, recorded), own[0].speed, habits)
        for kind, own in kinds.items()
        if len(kinds) > 1
    }
    slacker = [replace(main, extra_seconds=extra) for extra in extras]
    changed = {
        change: replace(main, habits=other)
        for change, other in habits.improvements(job.work_hours, speedup).items()
    }
    variants = list(dict.fromkeys([main, *slacker, *changed.values(), *alone.values()]))
    if len(main.zones) < len(known):
        notes.append(f"Of {len(known)} pools, the best {len(main.zones)} are simulated.")
    if len(known) < len(zones):
        notes.append(
            "The likely cost leaves out GPUs of unknown speed. The job tries those as it runs."
        )
    if any(zone.speed != speed for zone in main.zones):
        notes.append(
            f"Every machine is simulated at speed {speed:g}, that of the on-demand fallback, "
            "and priced by the work that it does."
        )

    used = list(dict.fromkeys(zone for each in variants for zone in each.zones))
    longest = max(case.deadline_seconds + max(extras, default=0.0), work + case.cold_start_seconds)
    played = (
        scenarios.recorded(used, trace, SIMULATIONS, longest)
        if trace
        else scenarios.synthetic(SIMULATIONS, longest)
    )
    runs = list(
        on_every_core(_Experiment(case, spec.policy, played, variants).run, range(SIMULATIONS))
    )
    found = {
        each: _summarise([run[index] for run in runs], each.extra_seconds / speedup)
        for index, each in enumerate(variants)
    }
    alternatives = [
        Alternative(kind, each.speed if each.zones[0].is_speed_known else None, found[each])
        for kind, each in alone.items()
    ]
    _, *more_slack = itertools.accumulate((found[each] for each in [main, *slacker]), _cheaper_of)
    other_saving = [
        OtherSaving(every and every / speedup, each.habits.saves_on_stop, change, found[each])
        for change, each in changed.items()
        for every in [each.habits.save_every_seconds]
    ]
    assumptions = [*played.assumptions, *notes]
    return Estimates(found[main], more_slack, other_saving, alternatives, assumptions)


def _case(at_start: Situation, spec: JobSpec, timing: Timing) -> Case:
    job, speedup, is_public = at_start.job, timing.speedup, timing.sellout_seconds > 0
    seconds = {
        f.name: getattr(timing, f.name) * speedup
        for f in fields(timing)
        if f.name.endswith("_seconds")
    }
    return Case(
        {},
        job.work_hours * 3600,
        job.deadline_hours * 3600,
        cold_start_seconds=job.cold_start_hours * 3600,
        checkpoint_gb=spec.checkpoint_gb,
        num_nodes=spec.num_nodes,
        probe_seconds=job.probe_interval_hours * 3600,
        work_error=spec.work_error,
        save_seconds=min(SAVE_SECONDS, job.work_hours * 3600 / 100),
        refusal_seconds=REFUSAL_SECONDS * is_public,
        sold_out_percent=SOLD_OUT_PERCENT * is_public,
        poll_seconds=spec.poll_seconds * speedup,
        timing=Timing(**seconds, copy_gb_per_second=timing.copy_gb_per_second / speedup),
    )


def _assumptions(case: Case, habits: Habits, speedup: float) -> list[str]:
    launch, save = (
        format_duration((each or 0) / speedup)
        for each in (case.cold_start_seconds, case.save_seconds)
    )
    notes = [
        f"The job's true length is within {case.work_error:.0%} of its work. A launch takes "
        f"{launch}, and a move carries {case.checkpoint_gb:g} GB. A save takes {save}, and a "
        "preemption loses what has not been saved.",
        habits.describe(case.work_seconds, speedup),
        "Buckets, copies of inputs and discounts are not counted.",
    ]
    if case.sold_out_percent:
        notes.append(
            f"A refusal takes {case.refusal_seconds:g} s. A zone without spot also refuses "
            f"on-demand {case.sold_out_percent:g}% of the time."
        )
    return notes


def _shortlist(zones: Sequence[Candidate], recorded: Collection[str]) -> tuple[Candidate, ...]:
    """Return the zones to simulate: the cheapest for on-demand, and the cheapest for spot.

    Zones that the trace has are preferred, and so is one machine type from each zone.
    """
    ranked = sorted(
        zones,
        key=lambda z: (
            z.zone not in recorded and z.name not in recorded,
            spot_usd_per_work_hour(z),
        ),
    )
    firsts = {each.zone: each for each in reversed(ranked)}.values()
    ranked.sort(key=lambda each: each not in firsts)
    fallback = min(ranked, key=lambda z: (z.on_demand_usd_per_hour or math.inf) / z.speed)
    kept = [fallback, *(each for each in ranked if each is not fallback)][:MOST_ZONES]
    return tuple(each for each in zones if each in kept)


def _summarise(results: Sequence[tuple[float, bool]], extra_seconds: float) -> Estimate:
    # SciPy is slow to import, and the worker processes load this module without needing it.
    from scipy import stats  # type: ignore[import-untyped]

    costs, met = [usd for usd, _ in results], sum(is_met for _, is_met in results)
    median, p90 = map(float, stats.scoreatpercentile(costs, [50, 90]))
    return Estimate(
        extra_seconds,
        min(costs),
        fmean(costs),
        max(costs),
        met,
        len(costs),
        median,
        p90,
        1 - met / len(costs),
    )


def _cheaper_of(tighter: Estimate, looser: Estimate) -> Estimate:
    """Return the estimate with more slack, or the tighter one's figures if those are lower.

    A user can always give up extra slack by setting `margin`.
    """
    figures = ("median_usd", "mean_usd", "p90_usd")
    if any(getattr(looser, name) > 1.01 * getattr(tighter, name) for name in figures):
        return replace(
            tighter, extra_slack_seconds=looser.extra_slack_seconds, uses_the_slack=False
        )
    return looser


def _at_one_speed(market: Market, zones: Sequence[Candidate], speed: float) -> Market:
    """Return the market with its prices rescaled as if every machine ran at `speed`.

    The simulator has only one speed, so a machine that is twice as fast becomes one at half the
    price.
    """
    return {
        zone.name: trace
        if zone.speed == speed
        else replace(
            trace,
            on_demand_usd_per_hour=trace.on_demand_usd_per_hour * speed / zone.speed,
            spot_prices=tuple((at, usd * speed / zone.speed) for at, usd in trace.spot_prices),
        )
        for zone in zones
        for trace in [market[zone.name]]
    }
