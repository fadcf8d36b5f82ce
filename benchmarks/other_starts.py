"""Run a suite from other starts and with other lengths, to check the policy for overfitting."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from random import Random
from statistics import fmean

from airflow_skynomad.cli.output import print_table
from airflow_skynomad.policy.forecast.limit import MOST_LOSS_SHARE
from airflow_skynomad.simulation.model import Case, Report
from airflow_skynomad.simulation.simulate import simulate_all
from airflow_skynomad.simulation.suite import load_suite


def other_jobs(case: Case, count: int) -> Iterator[Case]:
    """Yield jobs spread over the whole trace, with lengths drawn evenly within `work_error`."""
    random = Random(case.scenario)
    tick = min(trace.tick_seconds for trace in case.market.values())
    starts = (case.trace_seconds - case.deadline_seconds) // tick
    # Times are whole ticks, which keeps the optimum exact.
    ticks = case.work_seconds / case.run_seconds_per_work_second / tick
    least, most = int(ticks * (1 - case.work_error)) + 1, int(ticks * (1 + case.work_error))
    for index in range(count):
        start = tick * int((index + random.random()) * starts / count)
        actual = tick * random.randint(least, most) if case.actual_work_seconds else None
        yield replace(case, start_seconds=start, actual_work_seconds=actual)


def row(name: str, ratio: float, reports: Sequence[Report]) -> list[str]:
    shares = [report.cost_usd / report.on_demand_cost_usd for report in reports]
    late = sum(not report.deadline_met for report in reports)
    dear = sum(share > 1 + MOST_LOSS_SHARE for share in shares)
    return [
        name,
        f"{ratio:.3f}",
        f"{1 - fmean(shares):.0%}",
        str(late),
        str(dear),
        f"{max(shares):.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path)
    parser.add_argument("--starts", type=int, default=100, help="for each scenario")
    arguments = parser.parse_args()
    rows, ratios, everything = [], [], list[Report]()
    for name, case in {case.scenario: case for case in load_suite(arguments.suite)}.items():
        jobs = list(other_jobs(case, arguments.starts))
        reports, optimal = (list(simulate_all(jobs, policy)) for policy in ("forecast", "optimal"))
        ratios.append(sum(r.cost_usd for r in reports) / sum(r.cost_usd for r in optimal))
        rows.append(row(name, ratios[-1], reports))
        everything += reports
    header = ["scenario", "over optimal", "saving", "late", "dear", "dearest over on-demand"]
    print_table(header, [*rows, row("all", fmean(ratios), everything)], right=5)


if __name__ == "__main__":
    main()
