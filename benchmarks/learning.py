"""Measure what history, capacity scores and saving on request are worth to the default policy."""

from __future__ import annotations

import argparse
import random
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

from airflow_skynomad.cli.output import print_table
from airflow_skynomad.policy.forecast.policy import Forecast
from airflow_skynomad.policy.model import Decision, Situation
from airflow_skynomad.simulation.model import Case, Report
from airflow_skynomad.simulation.simulate import run_policy, simulate_all
from airflow_skynomad.simulation.suite import load_suite

HISTORY_SECONDS = 72 * 3600
SAVE_SECONDS = 120
FIXED_MINUTES = (10, 30, 60, 120)


@dataclass(frozen=True)
class Scored(Forecast):
    """This is the default policy with made-up capacity scores, since the traces hold none."""

    scores: Mapping[str, float]

    def choose(self, situation: Situation) -> Decision:
        offers = [replace(o, capacity_score=self.scores.get(o.zone.name)) for o in situation.offers]
        return super().choose(replace(situation, offers=offers))


def with_scores(case: Case, *, truthful: bool) -> Report:
    """Simulate a job with capacity scores that are either truthful or random.

    A truthful score is the share of the day before the job in which the zone had capacity.
    """
    rng = random.Random(f"{case.scenario} {case.start_seconds}")
    hourly = [at for hour in range(1, 25) if (at := case.start_seconds - 3600 * hour) >= 0]
    scores = {
        zone: fmean(trace.has_capacity(at, case.num_nodes) for at in hourly)
        if truthful
        else rng.random()
        for zone, trace in (case.market.items() if hourly else ())
    }
    return run_policy(case, Scored(scores))


def other_starts(cases: Sequence[Case], count: int) -> Iterator[Case]:
    """Yield each scenario from `count` evenly spaced starts that all have a full history."""
    for last in {case.scenario: case for case in cases}.values():
        tick = next(iter(last.market.values())).tick_seconds
        gap = (last.start_seconds - HISTORY_SECONDS) / count
        for index in range(count):
            start = HISTORY_SECONDS + (index + 0.5) * gap
            yield replace(last, start_seconds=start // tick * tick)


def worlds(cases: Sequence[Case]) -> Iterator[tuple[str, Iterable[Report]]]:
    """Yield the name of each condition that is compared, with the jobs' reports under it."""

    def run(**changes: Any) -> Iterable[Report]:
        return simulate_all([replace(case, **changes) for case in cases], "forecast")

    yield "knows nothing", run()
    yield "has 72 h of history", run(history_seconds=HISTORY_SECONDS)
    with ProcessPoolExecutor() as pool:
        for name, truthful in ("truthful", True), ("random", False):
            reports = pool.map(partial(with_scores, truthful=truthful), cases, chunksize=8)
            yield f"has {name} scores", reports
    yield "saves when asked", run(save_seconds=SAVE_SECONDS)
    for minutes in FIXED_MINUTES:
        fixed = run(save_seconds=SAVE_SECONDS, save_every_seconds=60 * minutes)
        yield f"saves every {minutes} min", fixed


def row(name: str, reports: Sequence[Report], optimal: Sequence[Report]) -> list[str]:
    ours, best, trace_of = defaultdict[str, float](float), defaultdict[str, float](float), {}
    for report, optimum in zip(reports, optimal, strict=True):
        scenario = report.case.scenario
        ours[scenario] += report.cost_usd
        best[scenario] += optimum.cost_usd
        trace_of[scenario] = next(iter(report.case.market.values())).cloud
    ratios = {scenario: ours[scenario] / best[scenario] for scenario in ours}
    means = [fmean(r for s, r in ratios.items() if trace_of[s] == c) for c in ("gcp", "aws")]
    late = sum(not report.deadline_met for report in reports)
    return [name, *(f"{mean:.4f}" for mean in [fmean(ratios.values()), *means]), str(late)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path)
    parser.add_argument("--starts", type=int, help="so many other starts of each scenario")
    arguments = parser.parse_args()
    cases = load_suite(arguments.suite)
    if arguments.starts:
        cases = list(other_starts(cases, arguments.starts))
    optimal = list(simulate_all(cases, "optimal"))
    rows = [row(name, list(reports), optimal) for name, reports in worlds(cases)]
    print_table(["the job", "over optimal", "on GCP", "on AWS", "late"], rows, right=4)


if __name__ == "__main__":
    main()
