"""This module defines the paper's experiments, which each vary one setting of a default job."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

from airflow_skynomad.markets.market import Market, ZoneTrace
from airflow_skynomad.simulation.model import Case

# A region's continent is told from the first word of its name, on AWS and Google Cloud.
_CONTINENTS = {
    "North America": ("us", "ca", "mx", "northamerica"),
    "South America": ("sa", "southamerica"),
    "Europe": ("eu", "europe"),
    "Asia-Pacific": ("ap", "asia", "australia", "cn"),
    "Middle East": ("me", "il"),
    "Africa": ("af", "africa"),
}


class Experiment(StrEnum):
    """An experiment is named for the setting that it varies."""

    ACCELERATORS = "accelerators"
    DEADLINE = "deadline"
    REGIONS = "regions"
    CHECKPOINT = "checkpoint"
    GEOGRAPHY = "geography"


@dataclass(frozen=True)
class Design:
    """A design holds the default job's settings, and the values that the experiments try."""

    work_seconds: float
    deadline_ratio: float
    cold_start_seconds: float
    checkpoint_gb: float
    num_zones: int
    num_nodes: int
    jobs: int
    deadline_ratios: Sequence[float]
    zone_counts: Sequence[int]
    checkpoint_sizes_gb: Sequence[float]


@dataclass(frozen=True)
class Point:
    """A point is one value of one experiment, with the jobs that measure it."""

    experiment: Experiment
    trace: str
    value: str | float
    """The value of the setting that the experiment varies."""
    cases: Sequence[Case]
    """The same job, once for each start time."""


def points(
    traces: Mapping[str, Market], experiments: Sequence[Experiment], design: Design
) -> Iterator[Point]:
    """Yield every point of the experiments.

    As in the paper, the accelerators experiment compares all the traces, and the others use only
    the first.
    """
    for index, (name, market) in enumerate(traces.items()):
        default = _default_job(name, market, design)
        variants = [
            (experiment, value, job)
            for experiment in experiments
            if index == 0 or experiment is Experiment.ACCELERATORS
            for value, job in _variants(experiment, market, default, design)
        ]
        for experiment, value, job in variants:
            starts = _starts([job for _, _, job in variants], design.jobs)
            yield Point(experiment, name, value, [replace(job, start_seconds=at) for at in starts])


def _variants(
    experiment: Experiment, market: Market, job: Case, design: Design
) -> Iterator[tuple[str | float, Case]]:
    match experiment:
        case Experiment.ACCELERATORS:
            yield job.scenario, job
        case Experiment.DEADLINE:
            for ratio in sorted(set(design.deadline_ratios)):
                yield ratio, _with_deadline(job, ratio)
        case Experiment.REGIONS:
            for count in sorted({min(count, len(market)) for count in design.zone_counts}):
                yield count, replace(job, market=_most_available(market, count, job.num_nodes))
        case Experiment.CHECKPOINT:
            for gb in sorted(set(design.checkpoint_sizes_gb)):
                yield gb, replace(job, checkpoint_gb=gb)
        case Experiment.GEOGRAPHY:
            ranked = _most_available(market, len(market), job.num_nodes)
            for continent, prefixes in _CONTINENTS.items():
                if zones := {z: t for z, t in ranked.items() if t.region.split("-")[0] in prefixes}:
                    yield continent, replace(job, market=zones)
            yield "Global", replace(job, market=ranked)


def _default_job(name: str, market: Market, design: Design) -> Case:
    job = Case(market, 0.0, 0.0, checkpoint_gb=design.checkpoint_gb, num_nodes=design.num_nodes)
    job = replace(
        job,
        market=_most_available(market, design.num_zones, design.num_nodes),
        work_seconds=_whole_ticks(job, design.work_seconds),
        cold_start_seconds=_whole_ticks(job, design.cold_start_seconds),
        scenario=name,
    )
    return _with_deadline(job, design.deadline_ratio)


def _with_deadline(job: Case, ratio: float) -> Case:
    # No job could meet a ratio of 1 without time to start.
    least_seconds = job.work_seconds + job.cold_start_seconds
    seconds = max(least_seconds, _whole_ticks(job, ratio * job.work_seconds))
    return replace(job, deadline_seconds=seconds)


def _whole_ticks(job: Case, seconds: float) -> float:
    """Round a duration to whole ticks, on which the optimum is exact. Only zero becomes zero."""
    return job.step_seconds * max(1, round(seconds / job.step_seconds)) if seconds else 0.0


def _starts(jobs: Sequence[Case], count: int) -> list[float]:
    """Return evenly spread start times that fit all the jobs, for every point to share."""
    tightest = min(jobs, key=lambda job: job.trace_seconds - job.deadline_seconds)
    tightest.check_fits()
    step = tightest.step_seconds
    room = math.floor((tightest.trace_seconds - tightest.deadline_seconds) / step)
    return sorted({step * (index * room // max(1, count - 1)) for index in range(count)})


def _most_available(market: Market, count: int, num_nodes: int) -> Market:
    def scarcity(trace: ZoneTrace) -> tuple[float, str]:
        return sum(n < num_nodes for n in trace.counts) / len(trace.counts), trace.name

    return {trace.name: trace for trace in sorted(market.values(), key=scarcity)[:count]}
