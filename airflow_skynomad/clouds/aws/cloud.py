"""This module implements `Cloud` for an `Aws` placement."""

from __future__ import annotations

import asyncio
import contextlib
import math
from collections.abc import Sequence
from functools import partial

from botocore.exceptions import ClientError

from airflow_skynomad.checkpoints.s3 import S3Store, error_code
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.clouds import egress
from airflow_skynomad.clouds.aws import (
    buckets,
    discovery,
    ending,
    gangs,
    images,
    instances,
    launch,
    launch_templates,
    machine_types,
    network,
    quotas,
    reservation_match,
    reservations,
)
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.aws.errors import GRANT, VCPU_QUOTA, cause_of, explain, refusal
from airflow_skynomad.clouds.aws.known_launches import known_launches
from airflow_skynomad.clouds.aws.launch import Site
from airflow_skynomad.clouds.aws.quotes import Quoter
from airflow_skynomad.clouds.boot import stage_agent
from airflow_skynomad.clouds.calls import in_thread
from airflow_skynomad.clouds.console import Console, read_consoles
from airflow_skynomad.clouds.extras import Extra, Extras
from airflow_skynomad.clouds.finding import Health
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
from airflow_skynomad.clouds.machine_types import MachineType
from airflow_skynomad.clouds.pacing import RateLimit, paced
from airflow_skynomad.clouds.reservations import LOOK_UP_SECONDS, Reservation
from airflow_skynomad.placements.aws import Aws
from airflow_skynomad.policy.model import Mode, Region, Zone

RUN_INSTANCES_LIMIT = RateLimit(burst=5, per_second=2.0)
"""This limit comes from AWS's page "Request throttling for the Amazon EC2 API"."""
LISTING_SECONDS = 5.0
STAGED_SECONDS = 60.0
QUOTA_SECONDS = 300.0
ROUTES_SECONDS = 3600.0
CONSISTENCY_PAUSES = (0.0, 0.5, 1.0, 2.0)
"""`terminate` waits these seconds before its tries, since EC2 lists new instances late."""


class AwsCloud:
    """`AwsCloud` runs one placement's machines on EC2, and keeps their data in S3."""

    def __init__(self, placement: Aws, account: Account) -> None:
        self.placement = placement
        self.account = account
        self.regions = [Region("aws", account.conn_id, name) for name in placement.regions]
        self.timing = Timing()
        self._quoter = Quoter(placement, account, self.regions)
        self._extras = Extras()

    async def quotes(self, job: JobTag) -> Sequence[Quote]:
        return await self._quoter.quotes(job)

    async def launch(self, request: Request) -> None:
        try:
            site = await self._site(request)
        except Exception as error:
            if refused := refusal(error, request):
                raise refused from error
            raise
        extras = await self._gang_extras(request, site)

        async def send(kept: Sequence[Extra], client_token: str) -> None:
            account = self.account.pinned_to or self.account.conn_id
            once = partial(self._send, request, site, kept, client_token)
            await paced(account, RUN_INSTANCES_LIMIT, request, once)

        await self._extras.launch(request.token, extras, send)

    async def former_image_release(self, zone: Zone, started_at: float) -> str:
        return await in_thread(lambda: images.former_release(self.account, zone, started_at))

    async def console(self, region: Region, token: str) -> Console:
        try:
            texts = await in_thread(lambda: instances.consoles(self.account, region.name, token))
        except ClientError as error:
            if cause_of(error) is not Cause.CREDENTIALS:
                raise
            raise Refused(
                Cause.CREDENTIALS,
                f"Without ec2:GetConsoleOutput, a failed boot cannot say why. {GRANT}",
            ) from error
        return read_consoles(texts)

    async def machines(self, job: JobTag, region: Region) -> Sequence[MachineGroup]:
        listing = await self.account.shared(LISTING_SECONDS, instances.groups_by_job, region.name)
        return listing.get(job.key, [])

    async def terminate(self, region: Region, token: str) -> None:
        try:
            for pause in CONSISTENCY_PAUSES:
                await asyncio.sleep(pause)
                if await in_thread(lambda: ending.end_launch(self.account, region.name, token)):
                    return
            ending.check_none_unlisted(self.account, region.name, token)
        finally:
            self.account.forget(instances.groups_by_job, region.name)
            if known_launches(self.account, region.name).get(token).is_reserved:
                self.account.forget(reservations.look_up, region.name)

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

    def machine_types(self, *, everywhere: bool) -> Sequence[MachineType]:
        regions = list(self.placement.regions)
        if everywhere:
            regions += sorted(
                set(machine_types.all_regions(self.account, regions[0])) - set(regions)
            )
        return machine_types.in_regions(self.account, regions)

    def reservations(self, region: str) -> Sequence[Reservation]:
        placement = self.placement
        found = reservation_match.named_by(placement, reservations.look_up(self.account, region))
        if not found:
            return []
        settings = reservation_match.settings_of(placement, region)
        traits = reservation_match.look_up_traits(self.account, region, settings)
        return reservation_match.with_obstacles(placement, traits, found)

    def machine_quota(self, region: Region, mode: Mode) -> float:
        machine, name = self.placement.instance_type, region.name
        if not (quota := quotas.quota_of(machine, mode)):
            return math.inf
        vcpus = discovery.hardware(self.account, name, machine).vcpus
        return quotas.allowed_vcpus(self.account, name, quota) // vcpus

    def open(self, url: str) -> Store | None:
        if not url.startswith("s3://"):
            return None
        return S3Store(self.account.client("s3", self.locate(url).name), url)

    def locate(self, url: str) -> Region:
        home = self.regions[0]
        return home._replace(name=buckets.region_of(self.account, url, home.name))

    def endpoint_variables(self) -> dict[str, str]:
        url = self.account.clients().endpoint_url("s3")
        return {"AWS_ENDPOINT_URL_S3": url} if url else {}

    async def _site(self, request: Request) -> Site:
        placement, account, zone = self.placement, self.account, request.zone
        region, seconds = zone.region.name, discovery.CACHE_SECONDS
        ids = placement.in_region("subnets", region)
        subnets = await account.shared(seconds, discovery.subnets, region, ids)
        if zone.name not in subnets:
            raise Refused(Cause.INVALID, "There is no subnet in this zone. Name one in subnets=.")
        named = placement.in_region("machine_image", region)
        wanted = zone.machine_type, named, request.job.image_release
        image = await account.shared(seconds, images.image, region, *wanted)
        if request.boot:
            await account.shared(STAGED_SECONDS, _stage_agent, region, request.boot.store_url)
            await self._warn_of_nat(region, subnets[zone.name])
        hardware = await account.shared(seconds, discovery.hardware, region, zone.machine_type)
        template = await self._template(region)
        reserved = await self._reserved_placement(request)
        return Site(hardware, image, subnets[zone.name], template, reserved)

    async def _template(self, region: str) -> launch_templates.Template:
        look_up, named = launch_templates.look_up, launch_templates.reference(self.placement)
        template = await self.account.shared(discovery.CACHE_SECONDS, look_up, region, named)
        if template.is_unreadable:
            self._extras.warn("template", " ".join(launch_templates.UNREADABLE))
        return template

    async def _reserved_placement(self, request: Request) -> dict[str, str]:
        if not request.capacity:
            return {}
        region, name = request.zone.region.name, request.capacity.name
        found = await self.account.shared(LOOK_UP_SECONDS, reservations.look_up, region)
        return next((each.placement for each in found if each.capacity.name == name), {})

    async def _warn_of_nat(self, region: str, subnet: discovery.Subnet) -> None:
        if subnet.gives_public_address:
            return
        with contextlib.suppress(Exception):  # A launch does not need permission to read routes.
            look_up = network.route_faults
            for each in await self.account.shared(ROUTES_SECONDS, look_up, region, subnet):
                if each.health is Health.WARNING:
                    self._extras.warn(f"routes {region}", f"{each.detail} {each.fix}")

    async def _gang_extras(self, request: Request, site: Site) -> list[Extra]:
        if request.num_nodes == 1 or not request.boot:
            return []
        shared, seconds = self.account.shared, discovery.CACHE_SECONDS
        zone, hardware, extras = request.zone, site.hardware, []
        region, options = zone.region.name, site.template.options(self.placement)
        has_group = {"GroupName", "GroupId"} & set(options.get("Placement", ()))
        if hardware.can_cluster and not has_group and not request.capacity:
            name = gangs.group_name(zone.name, zone.machine_type)
            try:
                await shared(seconds, gangs.ensure_placement_group, region, name)
                extras.append(gangs.PLACEMENT_GROUP)
            except Exception as error:
                self._extras.do_without(gangs.PLACEMENT_GROUP, explain(error))
        if "NetworkInterfaces" in options:
            return extras
        if shortfall := gangs.efa_shortfall(zone.machine_type, hardware, site.subnet):
            self._extras.warn("too few EFAs", " ".join(shortfall))
        if gangs.efa_cards(hardware, site.subnet):
            groups = self.placement.in_region("security_groups", region)
            try:
                await shared(seconds, gangs.check_efa_groups, region, site.subnet.vpc, groups)
                extras.append(gangs.EFA)
            except Exception as error:
                self._extras.do_without(gangs.EFA, explain(error))
        return extras

    async def _send(
        self, request: Request, site: Site, extras: Sequence[Extra], client_token: str
    ) -> None:
        region = request.zone.region.name

        def send() -> None:
            ask = launch.parameters(self.placement, request, site, extras)
            launch.run_instances(self.account, region, ask | {"ClientToken": client_token})

        try:
            await in_thread(send)
        except Exception as error:
            if not (refused := refusal(error, request)):
                raise
            if error_code(error) in VCPU_QUOTA and await self._can_never_fit(request, site):
                refused.cause = Cause.QUOTA_TOO_LOW
            raise refused from error
        finally:
            self.account.forget(instances.groups_by_job, region)

    async def _can_never_fit(self, request: Request, site: Site) -> bool:
        with contextlib.suppress(Exception):
            if quota := quotas.quota_of(request.zone.machine_type, request.mode):
                region, look_up = request.zone.region.name, quotas.allowed_vcpus
                allowed = await self.account.shared(QUOTA_SECONDS, look_up, region, quota)
                return allowed < request.num_nodes * site.hardware.vcpus
        return False


def _stage_agent(account: Account, region: str, url: str) -> None:
    stage_agent(S3Store(account.client("s3", region), url, account.clients().account_id(region)))
