"""This module finds the job that a command's arguments name, and the buckets with its data."""

from __future__ import annotations

import argparse
import functools
import getpass
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from airflow_skynomad.cli import where
from airflow_skynomad.cli.output import printable
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.placements.kinds import provider_of, provider_of_url

if TYPE_CHECKING:
    from airflow_skynomad.admin.listing import Record
    from airflow_skynomad.checkpoints.store import Store
    from airflow_skynomad.clouds.interface import ListableCloud
    from airflow_skynomad.placements import Placement
    from airflow_skynomad.policy.model import Region
    from airflow_skynomad.scheduler.job import JobId

BY_HAND = "skynomad-run"
"""A job that `skynomad run` started has this as its DAG ID and its run ID."""


def job_by_hand(name: str) -> JobId:
    """Return the ID of the job that this user starts with `skynomad run --name NAME`."""
    from airflow_skynomad.scheduler.job import JobId

    return JobId(f"{BY_HAND}-{getpass.getuser()}", BY_HAND, BY_HAND, name)


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "job",
        nargs="?",
        metavar="JOB",
        help="DAG.TASK, the --name of `skynomad run`, a key from `skynomad jobs --json`, or a URL "
        "from the task log, which needs no placements (default: the latest job, of --dag's task)",
    )
    parser.add_argument("--run-id", metavar="ID", help="the DAG's run (default: the latest)")
    where.add_flags(parser)


@dataclass(frozen=True)
class Found:
    """This class holds a job that was found: its key, its home bucket and its other buckets."""

    job: str
    home: Store
    buckets: Buckets


def find_job(arguments: argparse.Namespace) -> Found:
    """Return the job that the command's arguments name, or the latest job if they name none."""
    from airflow_skynomad.scheduler.storage.snapshots import JOB_URL

    if "://" not in (arguments.job or ""):
        task, places = where.task_and_placements(arguments)
        clouds = _reach(places)
        record = find_record(clouds, arguments.job, task, arguments.run_id)
        return Found(record.journal.key, record.store, Buckets(arguments, clouds))
    if not (match := JOB_URL.fullmatch(arguments.job)):
        raise BadArgument(
            f"{arguments.job!r} is not a job's or a log's URL, such as s3://BUCKET/logs/JOB/. "
            "The task log names it."
        )
    has_places = arguments.dag or arguments.aws or arguments.gcp or arguments.placement
    buckets = Buckets(
        arguments, _reach(where.task_and_placements(arguments)[1] if has_places else ())
    )
    return Found(match["job"], buckets.open(match["bucket"]), buckets)


def find_record(
    clouds: list[ListableCloud], name: str | None, task: Any = None, run_id: str | None = None
) -> Record:
    """Return the record of the latest job that matches a name or a task, or raise if none does."""
    from airflow_skynomad.admin.listing import list_regions
    from airflow_skynomad.scheduler.job import task_name

    listing = list_regions(clouds, machines=False)
    records = [r for r in listing.records if run_id in (None, r.journal.job.run_id)]
    if name:
        own = [r for r in records if r.journal.job == job_by_hand(name)]
        records = own or [r for r in records if name in _names(r.journal.job, r.journal.key)]
    elif task:
        ids = (task.dag_id, task.task_id)
        records = [r for r in records if (r.journal.job.dag_id, r.journal.job.task_id) == ids]
    for each in listing.troubles:
        print(printable(f"{each.job or each.region.name}: {each.message}"), file=sys.stderr)
    if not records:
        raise (BadArgument if name and not listing.troubles else SkyNomadError)(
            f"Found no {'job ' + repr(name) if name else 'such job'} in "
            f"{where.region_names(clouds)}. `skynomad jobs --all --json` lists those there are."
        )
    if (name or task) and len({r.journal.job.map_index for r in records}) > 1:
        latest = task_name(records[-1].journal.job)
        print(printable(f"The task is mapped. This is its latest job, {latest}."), file=sys.stderr)
    return records[-1]


def _names(job: JobId, key: str) -> list[str]:
    from airflow_skynomad.scheduler.job import task_name

    own_name = [job.task_id] if job.dag_id == BY_HAND else []
    return [key, task_name(job), f"{job.dag_id}.{job.task_id}", *own_name]


def _reach(places: Sequence[Placement]) -> list[ListableCloud]:
    where.allow_default_credentials(places)
    return where.clouds(places)


class Buckets:
    """This class opens a job's buckets.

    It takes credentials from a placement on the command line, else from a connection named there,
    else from the job's own connection.
    """

    def __init__(self, arguments: argparse.Namespace, clouds: Sequence[ListableCloud]) -> None:
        self._arguments, self._clouds = arguments, clouds
        self.of_region = functools.cache(self._of_region)

    def open(self, url: str, region: Region | None = None) -> Store:
        """Return the store at a bucket's URL. `region` is where the job put it, if known."""
        from airflow_skynomad.checkpoints.open import open_store

        if url.startswith("file://"):
            return open_store(url)
        given = [self._cloud_of(region)] if region else self._clouds
        if store := next(filter(None, (cloud.open(url) for cloud in given)), None):
            return store
        provider = provider_of_url(url)
        if provider and (store := self._connect(provider.placement.kind, None).open(url)):
            return store
        raise SkyNomadError(f"{url} is not the URL of a bucket.")

    def _of_region(self, region: Region) -> Store:
        """Return our bucket in one of the job's regions."""
        cloud = self._cloud_of(region)
        if store := cloud.existing_store(region._replace(account=cloud.regions[0].account)):
            return store
        raise SkyNomadError(
            f"The job's data is in {region.name}, where no bucket of ours was found. If the task "
            "names its own buckets, give --dag and --task."
        )

    def _cloud_of(self, region: Region) -> ListableCloud:
        for cloud in self._clouds:
            if any(
                (each.cloud, each.name) == (region.cloud, region.name) for each in cloud.regions
            ):
                return cloud
        return self._connect(region.cloud, region)

    def _connect(self, kind: str, region: Region | None) -> ListableCloud:
        conn_id = getattr(self._arguments, f"{kind}_conn_id", None)
        return _reach([provider_of(kind).storage_placement(conn_id, region)])[0]
