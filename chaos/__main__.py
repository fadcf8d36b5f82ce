"""Run the fault campaign, or replay one of its jobs with `--seed N` and print its task log."""

from __future__ import annotations

import argparse
import logging
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from airflow_skynomad.simulation.clock import virtual_now
from chaos.job import run_seed
from chaos.judge import Findings

PROMISES = ("leaked", "duplicated", "lost", "late", "wasteful")


def run_quietly(seed: int) -> Findings:
    """Run one seed without logging. A crash counts as a broken promise."""
    logging.disable()
    try:
        return run_seed(seed)
    except Exception:
        return Findings(seed, {"late": f"the driver crashed:\n{traceback.format_exc()}"})


def replay(seed: int) -> Findings:
    """Run one seed, and print its faults and its task log in order of time."""
    lines: list[str] = []

    class Recorder(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            lines.append(f"{virtual_now():8.0f}  {record.getMessage()}")

    log = logging.getLogger("airflow_skynomad")
    log.handlers, log.propagate = [Recorder()], False
    log.setLevel(logging.INFO)
    findings = run_seed(seed)
    print(*sorted([*findings.fault_log, *lines], key=lambda line: int(line[:8])), sep="\n")
    return findings


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m chaos", description=__doc__)
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seed", type=int)
    arguments = parser.parse_args()
    if arguments.seed is not None:
        results = [replay(arguments.seed)]
    else:
        seeds = range(arguments.first, arguments.first + arguments.runs)
        with ProcessPoolExecutor() as pool:
            results = list(pool.map(run_quietly, seeds, chunksize=20))

    for fault, count in sorted(sum((each.struck for each in results), Counter[str]()).items()):
        print(f"{count:8}  {fault}")
    beyond = [each for each in results if not each.is_within_allowance]
    print(
        f"{sum(each.launches for each in results)} machines. {len(beyond)} jobs had faults beyond "
        f"the allowance, and {sum(each.missed_deadline for each in beyond)} of those ended late."
    )
    print(
        f"{sum(each.is_bill_limited for each in results)} jobs were held to the limit on the bill."
    )
    for each in results:
        for promise, how in each.broken.items():
            print(f"seed {each.seed}: {promise}: {how}")
    broken = Counter(promise for each in results for promise in each.broken)
    print(f"{len(results)} runs, " + ", ".join(f"{broken[name]} {name}" for name in PROMISES))
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main())
