"""This module chooses the machine image of an EC2 launch. Every look-up blocks."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from botocore.exceptions import ClientError

from airflow_skynomad.checkpoints.s3 import error_code
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.aws.discovery import hardware
from airflow_skynomad.clouds.image_release import CURRENT_RELEASE, FORMER_RELEASE
from airflow_skynomad.clouds.interface import Cause, Refused
from airflow_skynomad.policy.model import Zone

GPU_IMAGE = "/aws/service/deeplearning/ami/{}/base-oss-nvidia-driver-gpu-ubuntu-{}/latest/ami-id"
STALE_IMAGE = timedelta(days=120)
"""Versions of this package that recorded no release skipped a `FORMER_RELEASE` image this old."""
NEEDS_OWN_IMAGE = re.compile(r"(g2|g3s?|g4ad|gr?6f|p2|p3|p3dn)\.")
_FIX = "Set machine_image= to an image of this region, or to a dict of them by region."


@dataclass(frozen=True)
class Image:
    """An `Image` holds what a launch needs to know about an AMI."""

    id: str
    root_device: str
    size_gb: int
    kept: tuple[str, ...] = ()
    """These are the image's other volumes that would not be deleted with the machine."""


def describe_image(account: Account, region: str, name: str) -> Any:
    """Return EC2's description of an image, given its ID or SSM parameter, or else None."""
    try:
        if name.startswith("/"):
            name = account.client("ssm", region).get_parameter(Name=name)["Parameter"]["Value"]
        images = account.client("ec2", region).describe_images(ImageIds=[name])["Images"]
    except ClientError as error:
        if not error_code(error).startswith(("ParameterNotFound", "InvalidAMIID")):
            raise
        images = []
    return images[0] if images else None


def former_release(account: Account, zone: Zone, started_at: float) -> str:
    """Return the Ubuntu release in `zone` of a job whose older journal does not record it."""
    region = zone.region.name
    architecture = hardware(account, region, zone.machine_type).architecture
    found = describe_image(account, region, GPU_IMAGE.format(architecture, FORMER_RELEASE))
    return FORMER_RELEASE if found and not _was_stale(found, started_at) else CURRENT_RELEASE


def _was_stale(image: Any, at: float) -> bool:
    made = image.get("CreationDate")
    then = datetime.fromtimestamp(at, UTC)
    return bool(made) and then - datetime.fromisoformat(made) > STALE_IMAGE


def image(
    account: Account,
    region: str,
    instance_type: str,
    named: str | None,
    release: str = CURRENT_RELEASE,
) -> Image:
    """Return the image `named`, or else the default image of an Ubuntu `release`.

    `named` is an image's ID, or the path of the SSM parameter that holds one.
    """
    if not named and NEEDS_OWN_IMAGE.match(instance_type):
        raise Refused(
            Cause.INVALID,
            f"The default image cannot drive the GPU of {instance_type}. "
            "Set machine_image= to one whose driver can, or choose another instance type.",
        )
    architecture = hardware(account, region, instance_type).architecture
    wanted = named or GPU_IMAGE.format(architecture, release)
    found = describe_image(account, region, wanted)
    if not found:
        raise Refused(Cause.INVALID, f"{region} has no image {wanted}. {_FIX}")
    name = found["ImageId"]
    if found["Architecture"] != architecture:
        raise Refused(
            Cause.INVALID,
            f"{name} is for {found['Architecture']}, and {instance_type} is {architecture}. "
            + _FIX,
        )
    disks = {disk["DeviceName"]: disk.get("Ebs", {}) for disk in found["BlockDeviceMappings"]}
    root = found["RootDeviceName"]
    size_gb = disks.pop(root, {}).get("VolumeSize", 0)
    kept = tuple(each for each, ebs in disks.items() if ebs and not ebs.get("DeleteOnTermination"))
    return Image(name, root, size_gb, kept)
