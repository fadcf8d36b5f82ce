"""What a region has for us: the machine, an image for it, and subnets. Every look-up blocks."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from botocore.exceptions import ClientError

from airflow_skynomad.checkpoints.s3 import error_code
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.interface import Cause, Refused
from airflow_skynomad.placements.aws import Aws

CACHE_SECONDS = 600.0
GPU_IMAGE = "/aws/service/deeplearning/ami/{}/base-oss-nvidia-driver-gpu-ubuntu-{}/latest/ami-id"
UBUNTU_RELEASES = ("22.04", "24.04")
"""The first that AWS still builds, so that a job's Python changes as late as it can."""
STALE_IMAGE = timedelta(days=120)
BEYOND_THE_GPU_IMAGE = re.compile(r"(g2|g3s?|g4ad|gr?6f|p2|p3|p3dn)\.")
_WAY_OUT = "Set machine_image= to an image of this region, or to a dict of them by region."


@dataclass(frozen=True)
class Hardware:
    architecture: str
    vcpus: int
    gpus: int
    """NVIDIA's."""
    local_gb: int
    ebs_gb_per_second: tuple[float, float]
    """Its steady bandwidth, and that of a burst."""
    can_cluster: bool
    efas: int
    network_cards: int


@dataclass(frozen=True)
class Image:
    id: str
    root_device: str
    size_gb: int
    kept: tuple[str, ...] = ()
    """Its other volumes that would outlive the machine."""


@dataclass(frozen=True)
class Subnet:
    id: str
    vpc: str
    gives_public_address: bool
    zone_id: str
    """The same for every account, which a zone's name is not."""


def offering_zones(account: Account, region: str, instance_type: str) -> frozenset[str]:
    offerings = account.pages(
        "ec2",
        region,
        "describe_instance_type_offerings",
        "InstanceTypeOfferings",
        LocationType="availability-zone",
        Filters=[{"Name": "instance-type", "Values": [instance_type]}],
    )
    return frozenset(offering["Location"] for offering in offerings)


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
        gpus=sum(max(1, gpu["Count"]) for gpu in gpus),  # A slice of one counts as none.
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
        efas=network.get("EfaInfo", {}).get("MaximumEfaInterfaces", 0),
        network_cards=network.get("MaximumNetworkCards", 1),
    )


def _describe_image(account: Account, region: str, name: str) -> Any:
    try:
        if name.startswith("/"):
            name = account.client("ssm", region).get_parameter(Name=name)["Parameter"]["Value"]
        images = account.client("ec2", region).describe_images(ImageIds=[name])["Images"]
    except ClientError as error:
        if not error_code(error).startswith(("ParameterNotFound", "InvalidAMIID")):
            raise
        images = []
    return images[0] if images else None


def _default_image(account: Account, region: str, architecture: str) -> Any:
    found = None
    for release in UBUNTU_RELEASES:
        found = _describe_image(account, region, GPU_IMAGE.format(architecture, release)) or found
        if found and not _is_stale(found):
            break
    return found


def _is_stale(image: Any) -> bool:
    made = image.get("CreationDate")
    return bool(made) and datetime.now(UTC) - datetime.fromisoformat(made) > STALE_IMAGE


def image(account: Account, region: str, instance_type: str, named: str | None) -> Image:
    """`named` is an image's ID, or the path of the SSM parameter that holds one."""
    if not named and BEYOND_THE_GPU_IMAGE.match(instance_type):
        raise Refused(
            Cause.INVALID,
            f"The default image cannot drive the GPU of {instance_type}. "
            "Set machine_image= to one whose driver can, or choose another instance type.",
        )
    architecture = hardware(account, region, instance_type).architecture
    if named:
        found = _describe_image(account, region, named)
    else:
        found = _default_image(account, region, architecture)
    if not found:
        wanted = named or GPU_IMAGE.format(architecture, UBUNTU_RELEASES[-1])
        raise Refused(Cause.INVALID, f"{region} has no image {wanted}. {_WAY_OUT}")
    name = found["ImageId"]
    if found["Architecture"] != architecture:
        raise Refused(
            Cause.INVALID,
            f"{name} is for {found['Architecture']}, and {instance_type} is {architecture}. "
            + _WAY_OUT,
        )
    disks = {disk["DeviceName"]: disk.get("Ebs", {}) for disk in found["BlockDeviceMappings"]}
    root = found["RootDeviceName"]
    size_gb = disks.pop(root, {}).get("VolumeSize", 0)
    kept = tuple(each for each, ebs in disks.items() if ebs and not ebs.get("DeleteOnTermination"))
    return Image(name, root, size_gb, kept)


def subnets(account: Account, region: str, ids: tuple[str, ...] | None) -> dict[str, Subnet]:
    """By zone. With no `ids`, those of the default VPC."""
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
    # Sorted, so that a repeated request picks the same one of a zone's several.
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
