"""List the jobs that are running, or add up what they have cost.

examples:
  skynomad jobs --aws g6.xlarge us-east-2,us-west-2
  skynomad jobs --since 7d --by dag --gpus L4:1 --regions us-west-2
  skynomad jobs --dag dags/nightly.py --task finetune --all --json
"""

from __future__ import annotations

import argparse
import json
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from airflow_skynomad.cli import where
from airflow_skynomad.cli.output import note, print_csv, print_table, printable
from airflow_skynomad.durations import format_duration, parse_duration
from airflow_skynomad.errors import BadArgument

if TYPE_CHECKING:
    from airflow_skynomad.admin.listing import Record
    from airflow_skynomad.cli.job_row import JobRow
    from airflow_skynomad.page.totals import Totals
    from airflow_skynomad.page.view import Summary
    from airflow_skynomad.scheduler.state.journal import Journal

_HEADER = ("TASK", "RUN", "STATE", "ZONE", "MODE", "DEADLINE (UTC)", "DRIVER")
_NUMBERS = ("DONE", "SPENT", "PER HOUR")
_SUMS = ("JOBS", "RUNNING", "FAILED", "DEADLINES MET", "PREEMPTIONS", "COST", "SAVED")
_GROUPS: dict[str, Callable[[Journal], Sequence[str]]] = {
    "dag": lambda journal: [journal.job.dag_id],
    "owner": lambda journal: [journal.spec.owner],
    "tag": lambda journal: journal.spec.tags or [""],
}


def configure(parser: argparse.ArgumentParser) -> None:
    where.add_flags(parser)
    add = parser.add_argument
    add("--all", action="store_true", help="also the jobs that have ended, as --since and --by do")
    add("--since", metavar="TIME", help="only the jobs started since 7d ago, or since 2030-01-31")
    add("--by", choices=list(_GROUPS), help="add them up; a job counts under each of its tags")
    add("--deployment", metavar="NAME", help="only one Airflow's jobs")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print one JSON object a row")
    form.add_argument("--csv", action="store_true", help="print CSV")


def run(arguments: argparse.Namespace) -> int:
    from airflow_skynomad.admin.listing import list_regions
    from airflow_skynomad.page.from_journal import summary_of

    since = _read_since(arguments.since) if arguments.since is not None else 0.0
    _, places = where.task_and_placements(arguments)
    where.allow_default_credentials(places)
    clouds = where.clouds(places)
    listing, has_ended_too = (
        list_regions(clouds, machines=False),
        arguments.all or arguments.since or arguments.by,
    )
    found = [
        (record, jobs)
        for record in listing.records
        if arguments.deployment in (None, record.journal.job.deployment)
        and (has_ended_too or not record.journal.is_done)
        and (jobs := summary_of(record.journal).started_since(since))
    ]
    if found or arguments.csv:
        (_print_sums if arguments.by else _print_jobs)(found, arguments)
    elif not (listing.troubles or arguments.json):
        kind = "job" if has_ended_too else "unfinished job"
        period = " of that period" if arguments.since else ""
        print(f"No {kind}{period} has its home in {where.region_names(clouds)}.")
    for trouble in listing.troubles:
        region, message = trouble.region.name, trouble.message
        if arguments.json:
            print(json.dumps({"job": trouble.job, "region": region, "error": message}))
        else:
            (note if arguments.csv else print)(printable(f"{trouble.job or region}: {message}"))
    return 1 if listing.troubles else 0


def _read_since(text: str) -> float:
    try:
        at = datetime.fromisoformat(text.strip())
    except ValueError:
        try:
            return time.time() - parse_duration("--since", text).total_seconds()
        except BadArgument as error:
            raise BadArgument(f"{error} A date such as 2030-01-31 will do too.") from None
    return at.replace(tzinfo=at.tzinfo or UTC).timestamp()


def _print_jobs(
    found: Sequence[tuple[Record, list[Summary]]], arguments: argparse.Namespace
) -> None:
    from airflow_skynomad.cli.job_row import JobRow, job_row

    rows = [job_row(record, jobs, time.time()) for record, jobs in found]
    if arguments.json or arguments.csv:
        return _print_data([f.name for f in fields(JobRow)], list(map(asdict, rows)), arguments)
    return print_table(_HEADER + _NUMBERS, list(map(_cells, rows)), right=len(_NUMBERS))


def _cells(job: JobRow) -> list[str]:
    from airflow_skynomad.scheduler.job import task_name

    driver = "alive" if job.has_driver else "-"
    if not (job.has_driver or job.has_ended):
        driver = f"none for {format_duration((datetime.now(UTC) - job.as_of).total_seconds())}"
    return [
        task_name(job),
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


def _print_sums(
    found: Sequence[tuple[Record, list[Summary]]], arguments: argparse.Namespace
) -> None:
    from airflow_skynomad.page.totals import Totals, add_up

    by, groups, now = arguments.by, defaultdict[str, "list[Summary]"](list), time.time()
    for record, jobs in found:
        for name in _GROUPS[by](record.journal):
            groups[name] += jobs
    sums = [(name, add_up(jobs, now)) for name, jobs in groups.items()]
    sums.sort(key=lambda row: (-row[1].cost_usd, row[0]))
    if arguments.json or arguments.csv:
        rows = [{by: name or None, **asdict(totals)} for name, totals in sums]
        return _print_data([by, *(field.name for field in fields(Totals))], rows, arguments)
    sums.append(("TOTAL", add_up([job for _, jobs in found for job in jobs], now)))
    cells = [[name or f"(no {by})", *_sum_cells(totals)] for name, totals in sums]
    return print_table([by.upper(), *_SUMS], cells, right=len(_SUMS))


def _sum_cells(totals: Totals) -> list[str]:
    saved = "-"
    if totals.on_demand_usd:
        cents, percent = (
            round(totals.saved_usd, 2),
            round(100 * totals.saved_usd / totals.on_demand_usd),
        )
        saved = f"{'-' * (cents < 0)}${abs(cents):,.2f} ({percent}%)"
    return [
        *map(str, (totals.jobs, totals.running, totals.failed)),
        f"{totals.deadlines_met} of {totals.deadlines_met + totals.deadlines_missed}",
        str(totals.preemptions),
        f"${totals.cost_usd:,.2f}",
        saved,
    ]


def _print_data(
    header: list[str], rows: list[dict[str, Any]], arguments: argparse.Namespace
) -> None:
    def plain(value: Any) -> Any:
        if isinstance(value, tuple) and arguments.csv:
            return ",".join(value)
        if isinstance(value, datetime):
            return value.isoformat()
        return round(value, 4) if isinstance(value, float) else value

    if arguments.csv:
        return print_csv(header, [map(plain, row.values()) for row in rows])
    for row in rows:
        print(json.dumps({name: plain(value) for name, value in row.items()}))
    return None
