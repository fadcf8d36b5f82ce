"""This module checks the default policy's cost and speed on the suites in which work is lost."""

from __future__ import annotations

import runpy
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from unittest.mock import patch

MOST_SECONDS = 60


@dataclass(frozen=True)
class Suite:
    """A suite names a set of scenarios, and the targets that the default policy must meet on it."""

    name: str
    most_late: int
    most_mean_ratio: float

    @property
    def files(self) -> tuple[str, str, str]:
        return f"{self.name}.json", f"audit_{self.name}.py", f"{self.name}-reference.csv"


SUITES = (Suite("ordinary", 1, 1.50), Suite("field", 2, 1.37))


def audited_targets(folder: Path, suite: Suite) -> Iterator[tuple[bool, str]]:
    """Print the audit's table, and yield whether each target is met, with its figure."""
    name, (jobs, script, _) = suite.name, (folder / each for each in suite.files)
    command = [sys.executable, "-m", "airflow_skynomad.cli", "simulate", "--suite", str(jobs)]
    began = time.perf_counter()
    output = subprocess.run([*command, "--json"], stdout=subprocess.PIPE, text=True, check=False)
    seconds = time.perf_counter() - began
    print(f"forecast on the {name} suite, in {seconds:.1f} s:", flush=True)
    subprocess.run(
        [sys.executable, "-B", script, jobs], input=output.stdout, text=True, check=False
    )

    # Each audit imports the others from its own folder.
    with patch.object(sys, "path", [str(folder), *sys.path]):
        audit, field = (runpy.run_path(str(each)) for each in (script, folder / "audit_field.py"))
    results, *habits, faults = audit["audit"](jobs, output.stdout.splitlines())
    if faults:
        yield False, f"{name}: {len(faults)} jobs failed the audit"
        return
    scores = field["score"](results, field["load_reference"](jobs)["optimal"]).values()
    mean, late = fmean(ratio for ratio, _ in scores), sum(late for _, late in scores)
    most_late, most_mean = suite.most_late, suite.most_mean_ratio
    yield late <= most_late, f"{name}: {late} of {len(results)} late (limit {most_late})"
    yield mean <= most_mean, f"{name}: {mean:.4f} x optimal (limit {most_mean})"
    for by_job in habits:  # Only the ordinary suite's audit compares each job with on-demand.
        shares = [share for share, _ in by_job.values()]
        print(f"The mean job costs {1 - fmean(shares):.1%} less than on-demand.")
        dear = sum(share > audit["DEAR"] for share in shares)
        yield not dear, f"{name}: {dear} over {audit['DEAR']:.2f} x on-demand (limit 0)"
    yield seconds < MOST_SECONDS, f"{name}: the suite in {seconds:.1f} s (limit {MOST_SECONDS})"
    print()
