"""This module gives a cloud that has no storage of its own a bucket that the user names."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.clouds.agent_command import agent_command
from airflow_skynomad.clouds.boot import stage_agent
from airflow_skynomad.clouds.finding import Finding, Health
from airflow_skynomad.clouds.interface import Cloud, HasOwnEndpoint, Request
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.placements.kinds import provider_of_url
from airflow_skynomad.policy.model import Region


class NamedBucket:
    """This class implements `Storage` on an S3 or Cloud Storage bucket, or on a shared folder.

    Each region has a folder of its own there. A subclass adds the methods of `Compute`.

    :param url: The bucket, or a folder in it: `s3://...`, `gs://...` or `file:///...`.
    :param regions: The cloud's regions. The first holds the journal.
    :param conn_id: The Airflow connection to the bucket. Default: the usual one for its cloud.
    :param egress_usd_per_gb: The price of moving data out of it. Default: its cloud's list price.
    """

    def __init__(
        self,
        url: str,
        regions: Sequence[Region],
        conn_id: str | None = None,
        egress_usd_per_gb: float | None = None,
    ) -> None:
        if not (provider := provider_of_url(url)):
            raise BadArgument(f"{url!r} is not a bucket. Give s3://bucket or gs://bucket.")
        self.regions = list(regions)
        self._bucket_url, self._agreed_usd_per_gb = url.rstrip("/"), egress_usd_per_gb
        placement = provider.storage_placement(conn_id, None)
        # It connects at the first use, so that its trouble stops no job that runs elsewhere.
        self._connect = functools.cache(lambda: provider.connect(placement, None))
        self._bucket_region: Region | None = None

    def store(self, region: Region) -> Store:
        store = self._connect().open(f"{self._bucket_url}/{region.name}")
        assert store
        if self._bucket_region is None and store.url.startswith(("s3:", "gs:")):
            self._bucket_region = self._locate_bucket()
        return store

    def existing_store(self, region: Region) -> Store | None:
        store = self.store(region)
        return store if next(iter(store.list("")), None) else None

    def open(self, url: str) -> Store | None:
        return self._connect().open(url)

    def locate(self, url: str) -> Region:
        inside = (r for r in self.regions if f"{url}/".startswith(f"{self._bucket_url}/{r.name}/"))
        return next(inside, self.regions[0])

    def egress_usd_per_gb(self, source: Region, target: Region) -> float:
        if source.shares_account(target):
            return 0.0
        if self._agreed_usd_per_gb is not None:
            return self._agreed_usd_per_gb
        # A bucket that has never been opened holds nothing that could be moved.
        where = self._bucket_region
        return self._connect().egress_usd_per_gb(where, target) if where else 0.0

    def endpoint_variables(self) -> dict[str, str]:
        """Return the variables that point an SDK at the bucket's own endpoint, or {}. Blocks."""
        storage = self._connect()
        return storage.endpoint_variables() if isinstance(storage, HasOwnEndpoint) else {}

    def agent_command(self, request: Request, folder: str) -> list[str]:
        """Put the agent in the bucket, and return the command that runs it on a node. Blocks.

        Every node of the launch runs the same command, with an empty `folder` of its own. The node
        needs `sh`, Python 3.10 or later, and access to the bucket. SIGTERM announces a preemption.
        """
        assert request.boot, "a probe runs no agent"
        stage_agent(self.store(request.zone.region))
        return agent_command(request.boot, folder)

    def _locate_bucket(self) -> Region | None:
        """Return the region that bills the bucket's egress, or None if it has a custom endpoint."""
        if self.endpoint_variables():
            return None
        try:
            return self._connect().locate(self._bucket_url)
        except Exception:  # The right to use a bucket need not include this.
            return self._connect().regions[0]


def check_buckets(
    cloud: Cloud, fix: str = "Name a bucket that Airflow can write to."
) -> Iterator[Finding]:
    """Try a write and a delete in each region's bucket, and yield a finding for each."""
    for region in cloud.regions:
        try:
            store = cloud.store(region)
            store.put("doctor", b"")
            store.delete(["doctor"])
        except Exception as error:
            yield Finding("buckets", region.name, Health.PROBLEM, str(error), fix)
        else:
            yield Finding("buckets", region.name, Health.OK, store.url)
