"""The `Cloud` of an `Aws` placement."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Sequence

from airflow_skynomad.checkpoints.s3 import S3Store
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.clouds import egress
from airflow_skynomad.clouds.aws import buckets, discovery, instances, launch
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.aws.errors import refusal
from airflow_skynomad.clouds.aws.quotes import Quoter
from airflow_skynomad.clouds.boot import stage_agent
from airflow_skynomad.clouds.calls import in_thread
from airflow_skynomad.clouds.interface import (
    Cause,
    JobTag,
    MachineGroup,
    Quote,
    Refused,
    Request,
    Tagged,
    Timing,
)
from airflow_skynomad.placements.aws import Aws
from airflow_skynomad.policy.model import Region

LISTING_SECONDS = 5.0
STAGED_SECONDS = 60.0
CONSISTENCY_PAUSES = (0.0, 0.5, 1.0, 2.0)
"""Before each try to end machines that EC2 does not list yet."""
UNLISTED_SECONDS = 300.0
"""How long after a launch EC2 may not know it yet. Later, one that it does not know is gone."""


class AwsCloud:
    def __init__(self, placement: Aws, account: Account) -> None:
        self.placement = placement
        self.account = account
        self.regions = [Region("aws", account.conn_id, name) for name in placement.regions]
        self.timing = Timing()
        self._quoter = Quoter(placement, account, self.regions)
        self._unlisted: dict[str, tuple[list[str], float]] = {}
        """By token, the IDs and the time of our launches that no listing has shown yet."""

    async def quotes(self, job: JobTag) -> Sequence[Quote]:
        return await self._quoter.quotes(job.num_nodes)

    async def launch(self, request: Request) -> None:
        try:
            await self._launch(request)
        except Exception as error:
            if refused := refusal(error, request):
                raise refused from error
            raise

    async def machines(self, job: JobTag, region: Region) -> Sequence[MachineGroup]:
        listing = await self.account.shared(LISTING_SECONDS, instances.groups_by_job, region.name)
        groups = listing.get(job.key, [])
        for group in groups:
            self._unlisted.pop(group.token, None)
        return groups

    async def terminate(self, region: Region, token: str) -> None:
        account, (ids, launched_at) = self.account, self._unlisted.get(token, ([], 0.0))
        try:
            for pause in CONSISTENCY_PAUSES:
                await asyncio.sleep(pause)
                if await in_thread(lambda: instances.end_launch(account, region.name, token, ids)):
                    break
            else:
                # Without IDs, a launch that never shows has never happened, or ended long ago.
                if ids and time.monotonic() - launched_at < UNLISTED_SECONDS:
                    raise TimeoutError(f"aws {region.name} does not know {', '.join(ids)} yet")
        finally:
            account.forget(instances.groups_by_job, region.name)
        self._unlisted.pop(token, None)

    def egress_usd_per_gb(self, source: Region, target: Region) -> float:
        return egress.usd_per_gb(source, target, self.placement.egress_usd_per_gb)

    def store(self, region: Region) -> Store:
        named = self.placement.in_region("buckets", region.name)
        return buckets.regional_store(self.account, region.name, named)

    def existing_store(self, region: Region) -> Store | None:
        named = self.placement.in_region("buckets", region.name)
        return buckets.existing_store(self.account, region.name, named)

    def tagged(self, region: Region) -> Sequence[Tagged]:
        return instances.tagged(self.account, region.name)

    def open(self, url: str) -> Store | None:
        if not url.startswith("s3://"):
            return None
        return S3Store(self.account.client("s3", self.locate(url).name), url)

    def locate(self, url: str) -> Region:
        home = self.regions[0]
        return home._replace(name=buckets.region_of(self.account, url, home.name))

    async def _launch(self, request: Request) -> None:
        placement, account, zone = self.placement, self.account, request.zone
        region, seconds = zone.region.name, discovery.CACHE_SECONDS
        ids = placement.in_region("subnets", region)
        subnets = await account.shared(seconds, discovery.subnets, region, ids)
        if zone.name not in subnets:
            raise Refused(Cause.INVALID, "There is no subnet in this zone. Name one in subnets=.")
        named = placement.in_region("machine_image", region)
        image = await account.shared(seconds, discovery.image, region, zone.machine_type, named)
        if request.boot:
            await account.shared(STAGED_SECONDS, _stage_agent, region, request.boot.store_url)

        def send() -> list[str]:
            ask = launch.parameters(placement, request, image, subnets[zone.name])
            return launch.run_instances(account, region, ask)

        try:
            self._unlisted[request.token] = await in_thread(send), time.monotonic()
        finally:
            account.forget(instances.groups_by_job, region)


def _stage_agent(account: Account, region: str, url: str) -> None:
    stage_agent(S3Store(account.client("s3", region), url, account.clients().account_id(region)))
