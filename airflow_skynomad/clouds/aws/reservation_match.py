"""This module finds why machines cannot use an EC2 reservation of their own type and zone."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from botocore.exceptions import ClientError

from airflow_skynomad.clouds.aws import discovery, images, launch_templates
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.aws.errors import GRANT
from airflow_skynomad.clouds.aws.reservations import LINUX, Ec2Reservation
from airflow_skynomad.clouds.reservations import Obstacle
from airflow_skynomad.placements.aws import Aws

_PLATFORM_NAMES = {
    r"^Red Hat BYOL Linux$": LINUX,
    r"^Red Hat Enterprise Linux with ": "RHEL with ",
    r"^SQL Server ": "Linux with SQL Server ",
    r"^Ubuntu Pro Linux$": "Ubuntu Pro",
}
"""This translates an image's `PlatformDetails` into a reservation's `InstancePlatform`."""


class Settings(NamedTuple):
    """`Settings` holds a placement's subnets, image and launch template, as a cache key."""

    subnets: tuple[str, ...] | None
    image: str | None
    template: launch_templates.Reference


@dataclass(frozen=True)
class Traits:
    """`Traits` holds the properties of a placement's machines that a reservation must match."""

    subnets: Mapping[str, discovery.Subnet]
    dedicated_vpcs: frozenset[str]
    platform: str
    template: launch_templates.Template


def settings_of(placement: Aws, region: str) -> Settings:
    return Settings(
        placement.in_region("subnets", region),
        placement.in_region("machine_image", region),
        launch_templates.reference(placement),
    )


def look_up_traits(account: Account, region: str, settings: Settings) -> Traits:
    """Return the subnets, tenancy, platform and template of a placement's machines. Blocks."""
    subnets = discovery.subnets(account, region, settings.subnets)
    vpcs = []
    # The IAM policy of earlier releases does not allow this call.
    with contextlib.suppress(ClientError):
        ids = sorted({subnet.vpc for subnet in subnets.values()})
        vpcs = account.pages("ec2", region, "describe_vpcs", "Vpcs", VpcIds=ids)
    image = images.describe_image(account, region, settings.image) if settings.image else None
    platform = (image or {}).get("PlatformDetails", LINUX)
    for pattern, name in _PLATFORM_NAMES.items():
        platform = re.sub(pattern, name, platform)
    return Traits(
        subnets,
        frozenset(vpc["VpcId"] for vpc in vpcs if vpc.get("InstanceTenancy") == "dedicated"),
        platform,
        launch_templates.look_up(account, region, settings.template),
    )


def named_by(placement: Aws, found: Iterable[Ec2Reservation]) -> list[Ec2Reservation]:
    """Return the reservations in `found` that the placement lists in `reservations=`."""
    return [each for each in found if each.capacity.name in (placement.reservations or ())]


def with_obstacles(
    placement: Aws, traits: Traits, found: Iterable[Ec2Reservation]
) -> list[Ec2Reservation]:
    """Return the reservations, each with the reasons why the placement cannot use it."""
    options = traits.template.options(placement)
    return [replace(each, obstacles=tuple(_obstacles(each, traits, options))) for each in found]


def _obstacles(
    each: Ec2Reservation, traits: Traits, options: Mapping[str, Any]
) -> Iterator[Obstacle]:
    subnet, asked = traits.subnets.get(each.zone), options.get("Placement", {})
    if not subnet:
        yield Obstacle(
            "is in a zone where the placement has no subnet",
            f"Name a subnet of {each.zone} in subnets=.",
        )
    elif subnet.vpc in traits.dedicated_vpcs and each.tenancy != "dedicated":
        yield Obstacle(
            f"has {each.tenancy} tenancy, while {subnet.vpc} makes every machine dedicated",
            "Name the subnets of another VPC in subnets=.",
        )
    if each.is_on_outpost:
        yield Obstacle("is on an Outpost, which is not supported", "Leave it out.")
    if each.platform != traits.platform:
        yield Obstacle(
            f"is for {each.platform}, while the machine image is {traits.platform}",
            f"Reserve for {traits.platform}, or name an image of its platform in machine_image=.",
        )
    if each.group_id is None:
        yield Obstacle(
            f"is in another account's placement group {each.group_name}, which cannot be read",
            f"Have its owner share the group too. {GRANT}",
        )
    # Where the options say nothing, a launch takes the reservation's tenancy and group.
    drop = "Take {} out of launch_options= or the launch template.".format
    if asked.get("Tenancy", each.tenancy) != each.tenancy:
        yield Obstacle(
            f"has {each.tenancy} tenancy, while launches ask for {asked['Tenancy']}",
            drop("Placement.Tenancy"),
        )
    for key in ("GroupName", "GroupId"):
        if each.group_name and asked.get(key) and asked[key] != each.placement.get(key):
            yield Obstacle(
                f"is in the placement group {each.group_name}, while launches ask for {asked[key]}",
                drop(f"Placement.{key}"),
            )
