"""This module checks an `Aws` placement for `skynomad doctor`, and spends and creates nothing."""

from __future__ import annotations

import contextlib
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from botocore.exceptions import ClientError

from airflow_skynomad.agent.protocol import Boot, Mailbox
from airflow_skynomad.checkpoints.s3 import error_code
from airflow_skynomad.clouds.aws import (
    buckets,
    discovery,
    disk_keys,
    gangs,
    images,
    instances,
    launch,
    launch_templates,
    network,
    prices,
    scores,
)
from airflow_skynomad.clouds.aws.cloud import AwsCloud
from airflow_skynomad.clouds.aws.errors import GRANT, cause_of, fix, reason
from airflow_skynomad.clouds.aws.quotas import allowed_vcpus, quota_of
from airflow_skynomad.clouds.finding import Finding, Health, QuotaNeed, Verdict, quota_finding
from airflow_skynomad.clouds.interface import JobTag, Refused, Request
from airflow_skynomad.policy.model import Mode, Region, Zone

_WITHOUT = {
    Mode.SPOT: "Jobs here will pay for on-demand.",
    Mode.ON_DEMAND: "Jobs cannot fall back on on-demand here to meet their deadline.",
}
_USABLE_STATES = ("", "scheduled")
"""A job can use a reservation in these states, now or once it starts. Empty means active."""


def diagnose(cloud: AwsCloud, num_nodes: int = 1) -> Iterable[Finding]:
    """Yield the findings of every check on an AWS placement. Blocks."""
    try:
        identity = cloud.account.client("sts", cloud.regions[0].name).get_caller_identity()
    except Exception as error:
        way_out = f"Check the Airflow connection {cloud.account.conn_id!r}."
        yield Finding("credentials", None, Health.PROBLEM, reason(error), fix(error) or way_out)
        return
    yield Finding("credentials", None, Health.OK, f"Signed in as {identity['Arn']}.")
    owner = identity["Account"]
    yield _instance_profile(cloud, owner)
    needs_quota = not _has_reservation(cloud, num_nodes)
    for region in cloud.regions:
        yield from _RegionChecks(cloud, region, num_nodes, owner, needs_quota).findings()


def _has_reservation(cloud: AwsCloud, num_nodes: int) -> bool:
    """Return whether a usable reservation holds the whole job, which then needs no more quota."""
    placement = cloud.placement
    for region in placement.launch_regions if placement.reservations else ():
        with contextlib.suppress(Exception):  # The reservations check reports any error.
            for each in cloud.reservations(region):
                is_usable = each.state in _USABLE_STATES and not each.obstacles
                if is_usable and each.fits(placement) and (each.size or num_nodes) >= num_nodes:
                    return True
    return False


def _instance_profile(cloud: AwsCloud, owner: str) -> Finding:
    profile = cloud.placement.instance_profile
    name = profile.rpartition("/")[2]
    create = "Run `skynomad setup aws --apply`, or set instance_profile=."
    if profile.startswith("arn:") and f"::{owner}:" not in profile:
        detail = f"{profile} is not in the connection's account, {owner}."
        return Finding("permissions", None, Health.PROBLEM, detail, create)
    try:
        iam = cloud.account.client("iam", cloud.regions[0].name)
        roles = iam.get_instance_profile(InstanceProfileName=name)["InstanceProfile"]["Roles"]
    except Exception as error:
        if error_code(error) != "NoSuchEntity":
            detail = f"Could not read the instance profile {name}: {reason(error)}"
            return Finding("permissions", None, Health.WARNING, detail, GRANT)
        detail = f"There is no instance profile {name}."
        return Finding("permissions", None, Health.PROBLEM, detail, create)
    if not roles:
        detail = f"The instance profile {name} has no role."
        return Finding("permissions", None, Health.PROBLEM, detail, create)
    return Finding("permissions", None, Health.OK, f"Machines run as {roles[0]['RoleName']}.")


class _RegionChecks:
    """This class runs the doctor's checks for one region."""

    def __init__(
        self, cloud: AwsCloud, region: Region, num_nodes: int, owner: str, needs_quota: bool
    ) -> None:
        self._account, self._placement = cloud.account, cloud.placement
        self._region, self._name = region, region.name
        self._machine, self._num_nodes = cloud.placement.instance_type, num_nodes
        self._owner, self._needs_quota = owner, needs_quota

    def findings(self) -> Iterator[Finding]:
        checks: dict[str, Callable[[], Iterable[Verdict | Finding]]] = {
            "network": self._network,
            "image": self._boot_image,
            "disks": self._disks,
            "permissions": self._permissions,
            "quota": self._quota,
            "buckets": self._bucket,
            "prices": self._prices,
            "scores": self._scores,
        }
        if self._name not in self._placement.launch_regions:
            checks = {"buckets": self._bucket}
        said = set()
        for check, examine in checks.items():
            try:
                for each in examine():
                    yield each if isinstance(each, Finding) else Finding(check, self._name, *each)
            except Exception as error:
                health = Health.PROBLEM if cause_of(error) else Health.WARNING
                detail, way_out = reason(error), fix(error) or "Run the check again."
                # Our own messages give the problem first, and then the fix.
                if isinstance(error, Refused):
                    detail, _, way_out = detail.partition(". ")
                    detail += "."
                # Several checks need the zones or the image, and would fail in the same words.
                if detail not in said:
                    yield Finding(check, self._name, health, detail, way_out)
                said.add(detail)

    @cached_property
    def _subnets(self) -> dict[str, discovery.Subnet]:
        """Return the subnet of each zone that the placement can use."""
        account, placement, region = self._account, self._placement, self._name
        offering = discovery.offering_zones(account, region, self._machine)
        subnets = discovery.subnets(account, region, placement.in_region("subnets", region))
        zones = discovery.usable_zones(placement, region, offering, subnets)
        return {zone: subnets[zone] for zone in zones}

    @cached_property
    def _image(self) -> images.Image:
        named = self._placement.in_region("machine_image", self._name)
        return images.image(self._account, self._name, self._machine, named)

    @cached_property
    def _hardware(self) -> discovery.Hardware:
        return discovery.hardware(self._account, self._name, self._machine)

    @cached_property
    def _template(self) -> launch_templates.Template:
        named = launch_templates.reference(self._placement)
        return launch_templates.look_up(self._account, self._name, named)

    def _ask(self, mode: Mode) -> dict[str, Any]:
        """Return the request that a job would send to the first zone."""
        name, subnet = next(iter(self._subnets.items()))
        zone, job = Zone(self._region, name, self._machine), JobTag("doctor", 0.0)
        boot = Boot("s3://dry-run", Mailbox("doctor/", 0), 0.0, 1.0)
        request = Request(job, uuid.uuid4().hex, zone, mode, self._num_nodes, boot, 0.0)
        site = launch.Site(self._hardware, self._image, subnet, self._template)
        return launch.parameters(self._placement, request, site)

    def _network(self) -> Iterator[Verdict | Finding]:
        groups = self._placement.in_region("security_groups", self._name)
        subnets = list(self._subnets.values())
        faults = network.faults(self._account, self._name, subnets, groups, self._num_nodes)
        yield from faults
        if not faults:
            yield Health.OK, f"{', '.join(self._subnets)} have a route out.", ""
        if self._num_nodes == 1 or "NetworkInterfaces" in self._template.options(self._placement):
            return
        if shortfall := gangs.efa_shortfall(self._machine, self._hardware, subnets[0]):
            yield Health.WARNING, *shortfall
        if gangs.efa_cards(self._hardware, subnets[0]):
            try:
                gangs.check_efa_groups(self._account, self._name, subnets[0].vpc, groups)
            except Refused as refusal:
                detail, _, way_out = str(refusal).partition(". ")
                yield Health.WARNING, f"{detail}, so the gang will talk over TCP.", way_out

    def _boot_image(self) -> Iterator[Verdict]:
        launch.check_disk(self._placement, self._image)
        yield Health.OK, f"Machines boot {self._image.id}.", ""

    def _disks(self) -> Iterator[Verdict]:
        if self._template.is_unreadable:
            yield Health.WARNING, *launch_templates.UNREADABLE
        yield from disk_keys.verdicts(self._account, self._name, self._ask(Mode.ON_DEMAND))

    def _permissions(self) -> Iterator[Verdict]:
        instances.groups_by_job(self._account, self._name)
        for mode in Mode:
            try:
                launch.run_instances(self._account, self._name, self._ask(mode) | {"DryRun": True})
            except ClientError as error:
                if error_code(error) != "DryRunOperation":
                    raise
        yield Health.OK, "Dry runs of a spot and an on-demand launch pass.", ""

    def _quota(self) -> Iterator[Verdict | Finding]:
        vcpus, needs = self._num_nodes * self._hardware.vcpus, []
        for mode in Mode:
            if not (quota := quota_of(self._machine, mode)):
                detail = f"We do not know the {mode.label} quota of {self._machine}."
                yield Health.WARNING, detail, "Look it up in Service Quotas."
                continue
            try:
                limit = allowed_vcpus(self._account, self._name, quota)
            except ClientError as error:
                detail = f"Could not read the {mode.label} quota: {reason(error)}"
                yield Health.WARNING, detail, f'Look up "{quota.name}" at {quota.page(self._name)}'
            else:
                name = f'"{quota.name}" (vCPUs)'
                how_to_raise = partial(quota.how_to_raise, self._name)
                needs.append((mode, QuotaNeed(name, limit, vcpus, self._machine, how_to_raise)))
        none_fits = len(needs) == len(Mode) and not any(need.has_room(1) for _, need in needs)
        for mode, need in needs:
            if not none_fits:
                need = replace(need, consequence=_WITHOUT[mode])
            elif not self._needs_quota:
                need = replace(need, consequence="Jobs can run only in their reservation.")
            yield quota_finding(self._name, need, is_vital=none_fits and self._needs_quota)

    def _bucket(self) -> Iterator[Verdict]:
        named = self._placement.in_region("buckets", self._name)
        if store := buckets.existing_store(self._account, self._name, named):
            yield Health.OK, f"{store.url} is this account's, and in its region.", ""
            s3 = self._account.client("s3", self._name)
            yield from buckets.versioning_faults(s3, store.url.removeprefix("s3://"))
        else:
            name = buckets.default_name(self._owner, self._name)
            yield Health.OK, f"s3://{name} will be created when a job first needs it.", ""

    def _prices(self) -> Iterator[Verdict]:
        zones, lowest, why = list(self._subnets), {}, {}
        for mode in Mode:
            try:
                lowest[mode] = self._lowest_price(mode, zones)
            except ClientError as error:
                why[mode] = f" {reason(error)}", f"{fix(error)} ".lstrip()
        for mode in Mode:
            if usd := lowest.get(mode):
                yield Health.OK, f"{self._machine} {mode.label} costs ${usd:.2f}/h.", ""
            else:
                cause, way_out = why.get(mode, ("", ""))
                yield (
                    Health.WARNING if any(lowest.values()) else Health.PROBLEM,
                    f"There is no {mode.label} price, so it will not be used.{cause}",
                    f"{way_out}{mode}_price= replaces the look-up.",
                )

    def _scores(self) -> Iterator[Verdict]:
        if not self._placement.capacity_scores:
            return
        zones = {subnet.zone_id: zone for zone, subnet in self._subnets.items()}
        asked = scores.Configuration(self._name, self._machine, self._num_nodes)
        try:
            found = scores.look_up(self._account, asked)
        except scores.NoScore as error:
            yield Health.WARNING, f"Placement scores cannot be read: {error.why}", error.way_out
            return
        listed = ", ".join(f"{zone} {found.get(key, 'none')}" for key, zone in zones.items())
        detail = f"Placement scores out of {scores.BEST}: {listed}."
        if not scores.are_informative(found.values()):
            detail += f" They count only while a zone of some region is above {scores.LOW}."
        yield Health.OK, detail, ""

    def _lowest_price(self, mode: Mode, zones: list[str]) -> float | None:
        if agreed := self._placement.in_region(f"{mode}_price", self._name):
            return float(agreed)
        if mode is Mode.ON_DEMAND:
            return prices.on_demand_price(self._account, self._name, self._machine)
        by_zone = prices.spot_prices(self._account, self._name, self._machine)
        return min((by_zone[zone] for zone in zones if zone in by_zone), default=None)
