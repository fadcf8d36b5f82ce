"""What history and adaptive saving are worth to `forecast`, on the benchmark's jobs."""

from __future__ import annotations

import argparse
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from airflow_skynomad.cli.output import print_table
from airflow_skynomad.simulation.model import Case, Report
from airflow_skynomad.simulation.simulate import simulate_all
from airflow_skynomad.simulation.suite import load_suite

HISTORY_SECONDS = 72 * 3600
SAVE_SECONDS = 120
FIXED_MINUTES = (10, 30, 60, 120)


def row(name: str, cases: Sequence[Case], optimal: Sequence[Report]) -> list[str]:
    reports = list(simulate_all(cases, "forecast"))
    ours, best, trace_of = defaultdict[str, float](float), defaultdict[str, float](float), {}
    for report, optimum in zip(reports, optimal, strict=True):
        scenario = report.case.scenario
        ours[scenario] += report.cost_usd
        best[scenario] += optimum.cost_usd
        trace_of[scenario] = next(iter(report.case.market.values())).cloud
    ratios = {scenario: ours[scenario] / best[scenario] for scenario in ours}
    means = [fmean(r for s, r in ratios.items() if trace_of[s] == c) for c in ("gcp", "aws")]
    late = sum(not report.deadline_met for report in reports)
    return [name, *(f"{mean:.3f}" for mean in [fmean(ratios.values()), *means]), str(late)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path)
    cases = load_suite(parser.parse_args().suite)
    optimal = list(simulate_all(cases, "optimal"))
    lossy = [replace(case, save_seconds=SAVE_SECONDS) for case in cases]
    worlds = {
        "no history": cases,
        "72 h of history": [replace(case, history_seconds=HISTORY_SECONDS) for case in cases],
        "saves when asked": lossy,
    }
    for minutes in FIXED_MINUTES:
        worlds[f"saves every {minutes} min"] = [
            replace(case, save_every_seconds=60 * minutes) for case in lossy
        ]
    rows = [row(name, world, optimal) for name, world in worlds.items()]
    print_table(["the job", "over optimal", "on GCP", "on AWS", "late"], rows, right=4)


if __name__ == "__main__":
    main()
