"""List orphaned machines and stale copies, and delete them if told to.

It covers every job in the regions. A task only says which regions those are.

examples:
  skynomad cleanup --aws g6.xlarge us-east-2,us-west-2
  skynomad cleanup --dag dags/nightly.py --task finetune --older-than 7d --delete
"""

from __future__ import annotations

import argparse
import json
from collections import Counter
from dataclasses import asdict

from airflow_skynomad.cli import where
from airflow_skynomad.cli.output import printable
from airflow_skynomad.durations import parse_duration


def configure(parser: argparse.ArgumentParser) -> None:
    where.add_flags(parser)
    parser.add_argument("--delete", action="store_true", help="default: only list")
    parser.add_argument(
        "--older-than",
        default="30d",
        metavar="AGE",
        help="how long a stopped job's checkpoint and an ended job's journal stay (default: 30d)",
    )
    parser.add_argument("--deployment", metavar="NAME", help="only this Airflow's jobs")
    parser.add_argument("--json", action="store_true", help="print one JSON object a line")


def run(arguments: argparse.Namespace) -> int:
    from airflow_skynomad.admin.cleanup import Cleanup, Fate

    age = parse_duration("--older-than", arguments.older_than, allow_zero=True)
    _, places = where.task_and_placements(arguments)
    clouds = where.clouds(places)
    cleanup = Cleanup(age.total_seconds(), arguments.delete, arguments.deployment)
    fates: Counter[Fate] = Counter()
    needs_attention = False
    for each in cleanup.run(clouds):
        print(json.dumps(asdict(each)) if arguments.json else printable(str(each)), flush=True)
        fates[each.fate] += 1
        needs_attention |= each.needs_attention
    if not arguments.json:
        counts = ", ".join(f"{count} {fate}" for fate, count in fates.items())
        hint = " Add --delete to remove what was found." if fates[Fate.FOUND] else ""
        print(f"{counts or 'Nothing to clean up'} in {where.region_names(clouds)}.{hint}")
    return int(needs_attention)
