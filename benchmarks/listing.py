"""Measure the time and the memory that it takes to list a batch's files and split them.

Each split runs in a process of its own, through the real SDK, against a loopback server.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.batch.sizing import Batch
from airflow_skynomad.batch.split import split
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Try
from airflow_skynomad.scheduler.storage.buckets import real_world
from benchmarks.inputs.case import USER_BUCKET, Case
from benchmarks.inputs.cloud import SCHEMES, LoopbackCloud
from benchmarks.inputs.job import peak_bytes
from benchmarks.inputs.server import client_variables, serving

MOST_SECONDS, MOST_MB, MOST_TENFOLD_RATIO = 60, 1000, 13


def split_here(cloud: str) -> None:
    """Split a batch in this process, and print its files, shards, processor time and memory."""
    lake = f"{SCHEMES[cloud]}://{USER_BUCKET}"
    clouds = [LoopbackCloud(cloud, ["near"], "near", Path(), has_key=False)]
    spec = JobSpec(Program(("true",)), work_seconds=1, output_url=f"{lake}/out")
    job = JobId("benchmark", "dag", "run", "split")
    batch = Batch(job, "batch", spec, f"{lake}/in/*/*.bin", True, {"max_map_length": 1024})
    began = time.process_time()
    world = real_world(clouds, lambda _: None)
    plan = split(world, batch, job, lambda start: Deadline(start + 12 * 3600, "given"), Try())
    files, seconds = sum(part.count for part in plan.parts), time.process_time() - began
    print(json.dumps([files, len(plan.parts), seconds, peak_bytes("self") / 1e6]))


def measure(cloud: str, files: int) -> tuple[float, float]:
    """Measure a split of this many files, print its row, and return its seconds and megabytes."""
    with serving(Case(cloud, "same-region", files, 16, 0.0, 10.0)) as url:
        command = [sys.executable, "-m", "benchmarks.listing", "--split", cloud]
        printed = subprocess.check_output(command, env=client_variables(url))
    found, shards, seconds, megabytes = json.loads(printed.splitlines()[-1])
    if found != files:
        sys.exit(f"The shards hold {found:,} of {files:,} files.")
    print(f"| {cloud} | {files:,} | {shards} | {seconds:.1f} | {megabytes:.0f} |", flush=True)
    return seconds, megabytes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=1_000_000)
    parser.add_argument("--cloud", nargs="+", choices=list(SCHEMES), default=list(SCHEMES))
    parser.add_argument("--split", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.split:
        split_here(given.split)
        return 0
    print(f"| Bucket | Files | Shards | Processor seconds | Peak MB |\n{'|---' * 5}|")
    misses = []
    for cloud in given.cloud:
        (tenth, _), (seconds, mb) = measure(cloud, given.files // 10), measure(cloud, given.files)
        for name, figure, limit in (
            ("seconds", seconds, MOST_SECONDS),
            ("MB", mb, MOST_MB),
            ("times a tenth's time", seconds / tenth, MOST_TENFOLD_RATIO),
        ):
            if figure >= limit:
                misses.append(f"Missed on {cloud}: {figure:.0f} {name}, and the limit is {limit}.")
    print("", *(misses or ["Every target is met."]), sep="\n")
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
