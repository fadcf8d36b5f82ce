"""This module looks up a region's zones, subnets and instance hardware. Every look-up blocks."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.interface import Cause, Refused
from airflow_skynomad.placements.aws import Aws

CACHE_SECONDS = 600.0


@dataclass(frozen=True)
class Hardware:
    """`Hardware` describes an EC2 instance type's processors, disks and network."""

    architecture: str
    vcpus: int
    gpus: int
    """Only NVIDIA GPUs are counted."""
    local_gb: int
    ebs_gb_per_second: tuple[float, float]
    """The pair holds the baseline and the burst bandwidth to EBS."""
    can_cluster: bool
    efa_cards: tuple[int, ...]
    """These are the indexes of the network cards that support an Elastic Fabric Adapter (EFA)."""


@dataclass(frozen=True)
class Subnet:
    """A `Subnet` describes the VPC subnet that machines use in one zone."""

    id: str
    vpc: str
    gives_public_address: bool
    zone_id: str
    """A zone's ID is the same in every account, unlike its name."""


def offerings(account: Account, region: str, instance_types: list[str]) -> list[Any]:
    """Return EC2's record of each zone in a region that offers one of these instance types."""
    return account.pages(
        "ec2",
        region,
        "describe_instance_type_offerings",
        "InstanceTypeOfferings",
        LocationType="availability-zone",
        Filters=[{"Name": "instance-type", "Values": instance_types}],
    )


def offering_zones(account: Account, region: str, instance_type: str) -> frozenset[str]:
    """Return the names of the region's zones that offer an instance type."""
    return frozenset(each["Location"] for each in offerings(account, region, [instance_type]))


def architecture_of(described: Any) -> str:
    return "arm64" if "arm64" in described["ProcessorInfo"]["SupportedArchitectures"] else "x86_64"


def hardware(account: Account, region: str, instance_type: str) -> Hardware:
    answer = account.client("ec2", region).describe_instance_types(InstanceTypes=[instance_type])
    (found,) = answer["InstanceTypes"]
    gpus = [g for g in found.get("GpuInfo", {}).get("Gpus", ()) if g["Manufacturer"] == "NVIDIA"]
    ebs, network = (
        found.get("EbsInfo", {}).get("EbsOptimizedInfo", {}),
        found.get("NetworkInfo", {}),
    )
    return Hardware(
        architecture=architecture_of(found),
        vcpus=found["VCpuInfo"]["DefaultVCpus"],
        gpus=sum(max(1, gpu["Count"]) for gpu in gpus),  # EC2 gives a fractional GPU a count of 0.
        local_gb=sum(
            disk["Count"] * disk["SizeInGB"]
            for disk in found.get("InstanceStorageInfo", {}).get("Disks", ())
            if disk["Type"] == "ssd"
        ),
        ebs_gb_per_second=(
            ebs.get("BaselineThroughputInMBps", math.inf) / 1000,
            ebs.get("MaximumThroughputInMBps", math.inf) / 1000,
        ),
        can_cluster="cluster" in found.get("PlacementGroupInfo", {}).get("SupportedStrategies", ()),
        efa_cards=_efa_cards(network),
    )


def _efa_cards(network: Any) -> tuple[int, ...]:
    most = network.get("EfaInfo", {}).get("MaximumEfaInterfaces", 0)
    told = [
        card["NetworkCardIndex"]
        for card in network.get("NetworkCards", ())
        if "efa" in card.get("InterfaceTypes", ())
    ]
    # Older SDKs drop `InterfaceTypes`. If some card has no EFA, it is the first, so take the last.
    cards = network.get("MaximumNetworkCards", 1)
    return tuple(sorted(told) or range(max(0, cards - most), cards))[:most]


def subnets(account: Account, region: str, ids: tuple[str, ...] | None) -> dict[str, Subnet]:
    """Return one subnet for each zone, from `ids` or else from the default VPC."""
    ask = (
        {"SubnetIds": ids} if ids else {"Filters": [{"Name": "default-for-az", "Values": ["true"]}]}
    )
    found = account.pages("ec2", region, "describe_subnets", "Subnets", **ask)
    if not found:
        raise Refused(
            Cause.INVALID,
            f"{region} has no default VPC. Set subnets=, or run: "
            f"aws ec2 create-default-vpc --region {region}",
        )
    # Sort, so that a repeated request picks the same subnet in a zone that has several.
    return {
        each["AvailabilityZone"]: Subnet(
            each["SubnetId"],
            each["VpcId"],
            each["MapPublicIpOnLaunch"],
            each.get("AvailabilityZoneId", ""),
        )
        for each in sorted(found, key=lambda each: each["SubnetId"], reverse=True)
    }


def usable_zones(
    placement: Aws, region: str, offering: frozenset[str], networked: Mapping[str, Subnet]
) -> list[str]:
    """Return the allowed zones that offer the type and have a subnet. Raise `Refused` if none."""
    machine = placement.instance_type
    if not offering:
        raise Refused(
            Cause.NOT_OFFERED,
            f"{region} does not offer {machine}. Check its spelling, or drop the region.",
        )
    zones = sorted(offering & networked.keys() & set(placement.zones or offering))
    if not zones:
        raise Refused(
            Cause.NOT_OFFERED,
            f"{machine} is offered in {', '.join(sorted(offering))}. Name one of them in zones=, "
            "if that is set, and give it a subnet with subnets=.",
        )
    return zones
