"""Run many jobs in a real triggerer on Postgres, and exit non-zero if a target is missed."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

from airflow_skynomad.cli.output import print_table
from airflow_skynomad.markets.synthetic import synthetic_market
from benchmarks.journal_growth import journal_sizes
from benchmarks.scale.figures import TARGET_JOBS, Figures
from benchmarks.scale.measure import measure
from demo import postgres

PER_LOOP = 5
"""The `max_trigger_to_select_per_loop` that the manual advises for hundreds of jobs."""
DAYS = (3, 15, 30)
MAX_JOURNAL_BYTES = 300_000
"""This allows 400 spans of 90 bytes in each of six zones, 200 launches of 300, and the rest."""


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale", description=__doc__)
    parser.add_argument("--jobs", type=int, nargs="+", default=[TARGET_JOBS, 1000])
    parser.add_argument("--seconds", type=float, default=90.0, help="of the steady phase")
    parser.add_argument(
        "--per-loop",
        type=int,
        default=PER_LOOP,
        help="Airflow's [triggerer] max_trigger_to_select_per_loop, whose own default is 50",
    )
    parser.add_argument("--keep", type=Path, help="a new folder in which to keep Airflow's logs")
    arguments = parser.parse_args()
    if min(arguments.jobs) < 2 or not 1 <= arguments.seconds <= 3600:
        parser.error("--jobs must be at least 2, and --seconds from 1 to 3600")
    if arguments.per_loop < 1:
        parser.error("--per-loop must be at least 1")
    if arguments.keep and arguments.keep.exists():
        parser.error(f"--keep: {arguments.keep} exists already")
    if not (programs := postgres.find_programs()):
        parser.error("Postgres is not installed: there is no initdb on the PATH")

    results = []
    with TemporaryDirectory(prefix="skynomad-scale-") as folder:
        for jobs in dict.fromkeys(arguments.jobs):
            print(f"Running {jobs} jobs", file=sys.stderr)
            home = Path(arguments.keep or folder, str(jobs)).resolve()
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                run = pool.submit(
                    measure, jobs, arguments.seconds, arguments.per_loop, programs, home
                )
                results.append(run.result())
    _print_figures(results)
    print(f"\n[triggerer] max_trigger_to_select_per_loop: {arguments.per_loop}")
    print(f"Load average: {os.getloadavg()[0]:.1f}\n")
    misses = [miss for result in results for miss in result.misses()] + _report_journal()
    print("", *(["Missed:", *misses] if misses else ["Every target is met."]), sep="\n")
    return 1 if misses else 0


def _print_figures(results: list[Figures]) -> None:
    columns = [result.rows() for result in results]
    targets = {row: target for row, (target, _) in results[0].targets().items()}
    print_table(
        ["", *(f"{result.jobs:,} jobs" for result in results), f"Target, up to {TARGET_JOBS}"],
        [[row, *(column[row] for column in columns), targets.get(row, "")] for row in columns[0]],
        right=len(results) + 1,
    )


def _report_journal() -> list[str]:
    """Print how a long job's journal grows, and return a message if it exceeds its limit."""
    market = synthetic_market(days=DAYS[-1] + 1, choppiness=4.0)
    sizes, preemptions = zip(*journal_sizes(market, DAYS), strict=True)
    print_table(
        [f"A {DAYS[-1]}-day job in {len(market)} choppy zones", *(f"Day {day}" for day in DAYS)],
        [
            ["Preemptions", *map(str, preemptions)],
            ["Journal", *(f"{n / 1e3:.0f} kB" for n in sizes)],
        ],
        right=len(DAYS),
    )
    too_large = max(sizes) > MAX_JOURNAL_BYTES
    return [f"The journal grew to {max(sizes) / 1e3:.0f} kB"] if too_large else []


if __name__ == "__main__":
    sys.exit(main())
