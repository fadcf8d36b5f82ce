"""Measure each policy's cost and speed on the benchmark suites, and audit the costs.

It exits 1 if a target is missed, and 2 without the benchmark's files.
"""

from __future__ import annotations

import argparse
import csv
import json
import runpy
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from airflow_skynomad.cli.output import print_table
from airflow_skynomad.policy.registry import POLICY_NAMES
from airflow_skynomad.simulation.simulate import ORACLES
from benchmarks.batch import batch_targets
from benchmarks.field import SUITES, audited_targets
from benchmarks.policy_speed import decision_ms, tenfold_ratio

MOST_MEAN_RATIO = 1.025
MOST_OPTIMAL_ERROR = 0.001
MOST_SUITE_SECONDS = {"forecast": 60, "optimal": 20}
MOST_DECISION_MS = 20
MOST_TENFOLD_RATIO = 12
"""Ten times the work may take this many times as long, which allows for noise in the timing."""
TIMED = ("forecast", "paper")
"""The policies whose speed is checked by default. A baseline is timed only when it is named."""
WITHOUT_GUARANTEE = ("spot-only",)

Job = tuple[str, float]
"""A job is identified by its scenario and its start time."""
Costs = dict[Job, float]
Target = tuple[bool, str]


@dataclass(frozen=True)
class Run:
    """A run holds one policy's costs, late jobs, audit failures and run time on the suite."""

    costs: Costs
    late: int
    faults: list[str]
    seconds: float


def run_suite(folder: Path, policy: str) -> Run:
    suite = folder / "scenarios.json"
    command = [sys.executable, "-m", "airflow_skynomad.cli", "simulate", "--suite", str(suite)]
    began = time.perf_counter()
    output = subprocess.run(
        [*command, "--policy", policy, "--json"], stdout=subprocess.PIPE, text=True, check=False
    ).stdout
    seconds = time.perf_counter() - began
    jobs = {(j["scenario"], j["start_seconds"]): j for j in map(json.loads, output.splitlines())}
    if policy in MOST_SUITE_SECONDS:
        print(f"{policy}, in {seconds:.1f} s:", flush=True)
        audit = [sys.executable, str(folder / "audit.py"), str(suite)]
        subprocess.run(audit, input=output, text=True, check=False)
        print()
    return Run(
        {key: job["cost_usd"] for key, job in jobs.items()},
        sum(not job["deadline_met"] for job in jobs.values()),
        list(_faults(folder, jobs, may_be_late=policy in WITHOUT_GUARANTEE)),
        seconds,
    )


def _faults(folder: Path, jobs: dict[Job, Any], *, may_be_late: bool) -> Iterator[str]:
    """Yield each job that fails the suite's audit, including each zone's run behind a mean."""
    audit = runpy.run_path(str(folder / "audit.py"))
    for scenario in json.loads((folder / "scenarios.json").read_text())["scenarios"]:
        zones = audit["load_zones"](folder / scenario["trace"])
        for start in scenario["start_seconds"]:
            if not (job := jobs.get((scenario["id"], start))):
                sys.exit(f"skynomad simulate gave no result for {scenario['id']} from {start}.")
            for each in job["by_zone"].values() if "by_zone" in job else [job]:
                try:
                    if each["deadline_met"] or not may_be_late:
                        audit["price"](each, scenario, zones)
                except audit["Invalid"] as fault:
                    yield f"{scenario['id']} from {start}: {fault}"


def read_reference(folder: Path) -> dict[str, Costs]:
    costs: dict[str, Costs] = defaultdict(dict)
    with (folder / "reference.csv").open() as file:
        for row in csv.DictReader(file):
            job = (row["scenario"], float(row["start_seconds"]))
            costs[row["policy"]][job] = float(row["cost_usd"])
    return dict(costs)


def ratios(costs: Costs, optimal: Costs) -> dict[str, float]:
    """Return each scenario's mean cost divided by the optimum's."""
    jobs = defaultdict(list)
    for job in optimal:
        jobs[job[0]].append(job)
    return {
        name: fmean(costs[job] for job in each) / fmean(optimal[job] for job in each)
        for name, each in jobs.items()
    }


def print_comparison(runs: dict[str, Run], reference: dict[str, Costs]) -> None:
    optimal, rows = reference["optimal"], []
    for policy, run in runs.items():
        own = ratios(run.costs, optimal).values()
        published = [
            f"{fmean(ratios(costs, optimal).values()):.3f}"
            for name, costs in sorted(reference.items())
            if name == policy or (name.startswith(f"{policy}-") and name.endswith("-settings"))
        ]
        cells = [f"{fmean(own):.3f}", f"{max(own):.3f}", ", ".join(published) or "-"]
        rows.append([policy, *cells, str(run.late), str(len(run.faults)), f"{run.seconds:.1f}"])
    header = ["mean/optimal", "worst", "published mean", "late", "failed audit", "seconds"]
    print_table(["policy", *header], rows, right=len(header))


def suite_targets(runs: dict[str, Run], reference: dict[str, Costs]) -> Iterator[Target]:
    optimal = reference["optimal"]
    faults = [f"{policy}: {fault}" for policy, run in runs.items() for fault in run.faults]
    yield not faults, "\n        ".join([f"{len(faults)} runs failed the audit", *faults[:10]])
    if "forecast" in runs:
        own = ratios(runs["forecast"].costs, optimal)
        mean = fmean(own.values())
        yield mean <= MOST_MEAN_RATIO, f"forecast: {mean:.4f} x optimal (limit {MOST_MEAN_RATIO})"
        rivals = [ratios(costs, optimal) for name, costs in reference.items() if name != "optimal"]
        behind = [name for name in own if own[name] > min(rival[name] for rival in rivals)]
        where = ", ".join(behind) or "no scenario"
        yield not behind, f"forecast: dearer than a published policy in {where}"
    if "optimal" in runs:
        error = max(abs(runs["optimal"].costs[job] / usd - 1) for job, usd in optimal.items())
        yield (
            error <= MOST_OPTIMAL_ERROR,
            f"optimal: all within {error:.4%} of the reference (limit {MOST_OPTIMAL_ERROR:.1%})",
        )
    for policy, limit in MOST_SUITE_SECONDS.items():
        if run := runs.get(policy):
            yield run.seconds < limit, f"{policy}: the suite in {run.seconds:.1f} s (limit {limit})"


def speed_targets(policies: Sequence[str]) -> Iterator[Target]:
    for policy in TIMED:
        if policy in policies:
            ms = decision_ms(policy)
            text = f"a decision over 50 zones and 30 days in {ms:.1f} ms"
            yield ms < MOST_DECISION_MS, f"{policy}: {text} (limit {MOST_DECISION_MS})"
    for policy in policies:
        if policy not in ORACLES:
            ratio = tenfold_ratio(policy)
            text = f"ten times the job in {ratio:.1f} times the time"
            yield ratio <= MOST_TENFOLD_RATIO, f"{policy}: {text} (limit {MOST_TENFOLD_RATIO})"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the suites, their references and audits")
    parser.add_argument("--policy", action="append", help="repeatable; default: all but up")
    arguments = parser.parse_args()
    others = [name for suite in SUITES for name in suite.files]
    for name in ("scenarios.json", "reference.csv", "audit.py", *others):
        if not (arguments.folder / name).is_file():
            parser.exit(
                2,
                f"{arguments.folder / name} is missing. The suite and its traces are not in this "
                "repository. Name the folder that has benchmark/ and traces/: "
                "make benchmark SHARED=FOLDER\n",
            )
    usual = [name for name in POLICY_NAMES if name != "up"]  # It alone would take a minute.
    policies = arguments.policy or list(dict.fromkeys(["forecast", *ORACLES, *usual]))
    suites = SUITES if "forecast" in policies else ()
    field = [target for suite in suites for target in audited_targets(arguments.folder, suite)]
    field += batch_targets(arguments.folder.parent / "traces") if suites else ()
    reference = read_reference(arguments.folder)
    runs = {policy: run_suite(arguments.folder, policy) for policy in policies}
    print_comparison(runs, reference)
    print(flush=True)
    missed = 0
    speeds = speed_targets(arguments.policy or TIMED)
    for is_met, text in [*field, *suite_targets(runs, reference), *speeds]:
        print(f"{'met' if is_met else 'MISSED':8}{text}")
        missed += not is_met
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
