"""Write a job's page, as its tab in Airflow shows it, to one HTML file.

examples:
  skynomad report --dag dags/nightly.py --task finetune
  skynomad report JOB --aws g6.xlarge us-east-2,us-west-2 --out last-night.html
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from airflow_skynomad.cli import where
from airflow_skynomad.cli.output import printable
from airflow_skynomad.errors import BadArgument, SkyNomadError

if TYPE_CHECKING:
    from airflow_skynomad.admin.listing import Record
    from airflow_skynomad.clouds.interface import ListableCloud


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "job",
        nargs="?",
        metavar="JOB",
        help="a key from `skynomad jobs --all --json` (default: the latest job, of --dag's task)",
    )
    where.add_flags(parser)
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: JOB.html")
    parser.add_argument(
        "--json", action="store_true", help="print the page's data; a file only with --out"
    )


def run(arguments: argparse.Namespace) -> int:
    from airflow_skynomad.page.from_journal import view_of
    from airflow_skynomad.page.render import run_page

    record, _ = find_job(arguments)
    view = view_of(record.journal)
    if arguments.out or not arguments.json:
        out = arguments.out or Path(f"{view.job}.html")
        try:
            out.write_text(run_page(view), encoding="utf-8")
        except OSError as error:
            raise BadArgument(f"Cannot write {out}: {error.strerror}.") from error
        wrote = f"Wrote {out}: {view.dag_id}.{view.task_id}, {view.run_id}, {view.summary.state}"
        print(printable(wrote), file=sys.stderr if arguments.json else sys.stdout)
    if arguments.json:
        print(view.model_dump_json())
    return 0


def find_job(arguments: argparse.Namespace) -> tuple[Record, list[ListableCloud]]:
    """The job that the arguments name, or else the latest, and the clouds that were searched."""
    from airflow_skynomad.admin.listing import list_regions

    task, places = where.task_and_placements(arguments)
    clouds = where.clouds(places)
    listing = list_regions(clouds, machines=False)
    records = listing.records
    if arguments.job:
        records = [record for record in records if record.journal.key == arguments.job]
    elif task:
        ids = (task.dag_id, task.task_id)
        records = [r for r in records if (r.journal.job.dag_id, r.journal.job.task_id) == ids]
    troubles = [f"{each.job or each.region.name}: {each.message}" for each in listing.troubles]
    for trouble in troubles:
        print(printable(trouble), file=sys.stderr)
    if not records:
        raise (BadArgument if arguments.job and not troubles else SkyNomadError)(
            f"Found no {'job ' + repr(arguments.job) if arguments.job else 'such job'} in "
            f"{where.region_names(clouds)}. `skynomad jobs --all --json` lists those there are."
        )
    return records[-1], clouds
