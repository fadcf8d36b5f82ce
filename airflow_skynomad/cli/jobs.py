"""List the jobs that are running, where, and what they cost.

examples:
  skynomad jobs --aws g6.xlarge us-east-2,us-west-2
  skynomad jobs --dag dags/nightly.py --task finetune --all --json
"""

from __future__ import annotations

import argparse
import json
import time
from dataclasses import asdict
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from airflow_skynomad.cli import where
from airflow_skynomad.cli.output import print_table, printable
from airflow_skynomad.durations import format_duration

if TYPE_CHECKING:
    from airflow_skynomad.admin.overview import Overview

_HEADER = ("TASK", "RUN", "STATE", "ZONE", "MODE", "DEADLINE (UTC)", "DRIVER")
_NUMBERS = ("DONE", "SPENT", "PER HOUR")


def configure(parser: argparse.ArgumentParser) -> None:
    where.add_flags(parser)
    parser.add_argument("--all", action="store_true", help="also the jobs that have ended")
    parser.add_argument("--json", action="store_true", help="print one JSON object a job")


def run(arguments: argparse.Namespace) -> int:
    from airflow_skynomad.admin.listing import list_regions
    from airflow_skynomad.admin.overview import overview

    _, places = where.task_and_placements(arguments)
    clouds = where.clouds(places)
    listing, now = list_regions(clouds, machines=False), time.time()
    jobs = [overview(r, now) for r in listing.records if arguments.all or not r.journal.is_done]
    if arguments.json:
        for job in jobs:
            print(json.dumps(asdict(job), default=datetime.isoformat))
    elif jobs:
        print_table(_HEADER + _NUMBERS, [_row(job) for job in jobs], right=len(_NUMBERS))
    elif not listing.troubles:
        kind = "job" if arguments.all else "unfinished job"
        print(f"No {kind} has its home in {where.region_names(clouds)}.")
    for trouble in listing.troubles:
        region, message = trouble.region.name, trouble.message
        if arguments.json:
            print(json.dumps({"job": trouble.job, "region": region, "error": message}))
        else:
            print(printable(f"{trouble.job or region}: {message}"))
    return 1 if listing.troubles else 0


def _row(job: Overview) -> list[str]:
    driver = "alive" if job.has_driver else "-"
    if not (job.has_driver or job.has_ended):
        driver = f"none for {format_duration((datetime.now(UTC) - job.as_of).total_seconds())}"
    return [
        f"{job.dag_id}.{job.task_id}" + (f"[{job.map_index}]" if job.map_index >= 0 else ""),
        job.run_id,
        job.state,
        job.zone or "-",
        job.mode or "-",
        f"{job.deadline:%Y-%m-%d %H:%M}",
        driver,
        f"{job.fraction_done:.0%}",
        f"${job.cost_usd:,.2f}",
        f"${job.usd_per_hour:,.2f}",
    ]
