"""This module builds and sends the `RunInstances` request that starts a group of machines."""

from __future__ import annotations

import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from botocore.exceptions import ClientError

from airflow_skynomad.checkpoints.s3 import error_code
from airflow_skynomad.clouds.aws import gangs
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.aws.discovery import Hardware, Subnet
from airflow_skynomad.clouds.aws.disks import FREE_MIB_PER_SECOND, plan_disk
from airflow_skynomad.clouds.aws.images import Image
from airflow_skynomad.clouds.aws.instances import EXPIRES_TAG, JOB_TAG, NODES_TAG, TOKEN_TAG
from airflow_skynomad.clouds.aws.known_launches import known_launches
from airflow_skynomad.clouds.aws.launch_templates import Template
from airflow_skynomad.clouds.boot import Platform, boot_script, network_variables
from airflow_skynomad.clouds.disks import DiskPlan
from airflow_skynomad.clouds.extras import Extra, merged
from airflow_skynomad.clouds.interface import Cause, Refused, Request
from airflow_skynomad.placements.aws import Aws
from airflow_skynomad.policy.model import Mode

NOTICE_URL = "http://169.254.169.254/latest/meta-data/spot/instance-action"
FREE_SECONDS = 3600.0
"""EC2 bills nothing for a spot machine that it interrupts this early, unless we end it first."""
AWAIT_END_SECONDS = 240.0
"""After a preemption notice, the agent waits this long for EC2 to end the machine.

It is twice the notice period.
"""

_RESERVATION = "CapacityReservationSpecification"
_ONE_TIME_SPOT = {
    "MarketType": "spot",
    "SpotOptions": {"SpotInstanceType": "one-time", "InstanceInterruptionBehavior": "terminate"},
}
# The tries are short, so that a network with no route to S3 is reported within minutes.
_FETCH = """import boto3, botocore.config
config = botocore.config.Config(connect_timeout=10, retries={'max_attempts': 0})
s3 = boto3.client('s3', config=config)
open(path, 'wb').write(s3.get_object(Bucket=bucket, Key=key)['Body'].read())
s3.put_object(Bucket=bucket, Key=proof)
s3.list_objects_v2(Bucket=bucket, Prefix=proof)"""


@dataclass(frozen=True)
class Site:
    """A `Site` holds the hardware, image, subnet and template for a launch in one zone."""

    hardware: Hardware
    image: Image
    subnet: Subnet
    template: Template
    reserved_placement: Mapping[str, str] = field(default_factory=dict)
    """This holds the tenancy and placement group of the launch's reservation, or is empty."""


def platform(region: str) -> Platform:
    """Return the parts of the boot script that are particular to EC2."""
    return Platform(
        sdk_check="import boto3; assert [*map(int, boto3.__version__.split('.')[:2])] >= [1, 36]",
        sdk_requirement="boto3>=1.36",
        fetch=_FETCH,
        notice_url=NOTICE_URL,
        # cloud-init runs this folder before the user data, so our script there misses the first
        # boot.
        later_boots="/var/lib/cloud/scripts/per-boot",
        # A private subnet may reach only its own region's S3.
        variables=(("AWS_DEFAULT_REGION", region),),
    )


def check_disk(placement: Aws, image: Image) -> None:
    """Raise `Refused` if the machine image does not fit in the placement's `disk_gb`."""
    if placement.disk_gb < image.size_gb:
        raise Refused(
            Cause.INVALID,
            f"{image.id} does not fit in disk_gb={placement.disk_gb}. "
            f"Set it to {image.size_gb} plus what the job needs.",
        )


def parameters(
    placement: Aws, request: Request, site: Site, extras: Collection[Extra] = ()
) -> dict[str, Any]:
    """Return the parameters of `RunInstances`. The same request always gives the same ones."""
    region, image = request.zone.region.name, site.image
    check_disk(placement, image)
    plan = plan_disk(placement, request.job, site.hardware, image.size_gb)
    plan.check_fits(request.job)
    disk = {
        "VolumeSize": plan.size_gb,
        "VolumeType": "gp3",
        "Encrypted": True,
        "DeleteOnTermination": True,
    }
    if plan.mib_per_second > FREE_MIB_PER_SECOND:
        disk |= {"Throughput": plan.mib_per_second, "Iops": plan.iops}
    if key := placement.in_region("kms_key", region):
        disk["KmsKeyId"] = key
    options = site.template.options(placement)
    if site.template.names_subnet and not placement.in_region("subnets", region):
        raise Refused(
            Cause.INVALID,
            "The launch template names a subnet, but machines would go into the default VPC. "
            "Name the subnets that they may use in subnets=.",
        )
    tags = [{"Key": key, "Value": value} for key, value in _tags(placement, request).items()]
    ask: dict[str, Any] = {
        "ClientToken": request.token,
        "InstanceType": request.zone.machine_type,
        "MinCount": request.num_nodes,
        "MaxCount": request.num_nodes,
        "ImageId": image.id,
        "UserData": _user_data(placement, request, site.hardware, plan),
        "InstanceInitiatedShutdownBehavior": "terminate",
        # A hop limit of 2 lets a container reach the machine's credentials.
        "MetadataOptions": {
            "HttpEndpoint": "enabled",
            "HttpTokens": "required",
            "HttpPutResponseHopLimit": 2,
        },
        "BlockDeviceMappings": _volumes(site, disk, options),
        "TagSpecifications": [{"ResourceType": t, "Tags": tags} for t in ("instance", "volume")],
    }
    # A probe needs no role, but must not get the template's instead.
    if request.boot or "IamInstanceProfile" in site.template.data:
        profile = placement.instance_profile
        ask["IamInstanceProfile"] = {"Arn" if profile.startswith("arn:") else "Name": profile}
    if request.mode is Mode.SPOT:
        ask["InstanceMarketOptions"] = _ONE_TIME_SPOT
    if request.capacity and request.capacity.kind == "block":
        ask["InstanceMarketOptions"] = {"MarketType": "capacity-block"}
    if site.reserved_placement:
        ask["Placement"] = dict(site.reserved_placement)
    if gangs.PLACEMENT_GROUP in extras:
        name = gangs.group_name(request.zone.name, request.zone.machine_type)
        ask["Placement"] = {"GroupName": name}
    if gangs.EFA in extras:
        ask["NetworkInterfaces"] = gangs.efa_interfaces(site.hardware, site.subnet)
    ask = _without_leaks(merged(ask, options))
    if request.capacity:
        ask[_RESERVATION] = {
            "CapacityReservationTarget": {"CapacityReservationId": request.capacity.name}
        }
    elif request.mode is Mode.ON_DEMAND:
        # By default the machine would use up any matching open reservation, even someone else's.
        ask.setdefault(_RESERVATION, {"CapacityReservationPreference": "none"})
    return _in_network(ask, site.subnet, placement.in_region("security_groups", region))


def _volumes(site: Site, boot_disk: dict[str, Any], options: Mapping[str, Any]) -> list[Any]:
    """Return the boot disk and the image's and template's volumes, so that all can be deleted."""
    volumes: dict[str, Any] = {name: {"DeviceName": name, "Ebs": {}} for name in site.image.kept}
    volumes |= {each["DeviceName"]: each for each in site.template.volumes}
    root = site.image.root_device
    if key := volumes.pop(root, {}).get("Ebs", {}).get("KmsKeyId"):
        boot_disk = {"KmsKeyId": key} | boot_disk
    for each in options.get("BlockDeviceMappings", ()):  # These are appended later.
        volumes.pop(each.get("DeviceName"), None)
    return [{"DeviceName": root, "Ebs": boot_disk}, *volumes.values()]


def _user_data(placement: Aws, request: Request, hardware: Hardware, disk: DiskPlan) -> str:
    boot = request.boot and replace(
        request.boot,
        gpus=hardware.gpus,
        await_end_seconds=AWAIT_END_SECONDS,
        variables=network_variables(placement),
    )
    return boot_script(
        boot,
        platform(request.zone.region.name),
        has_local_disks=disk.is_local,
        has_image=request.job.has_image,
    )


def _without_leaks(ask: dict[str, Any]) -> dict[str, Any]:
    """Override any setting that would let a machine or a disk outlive its launch."""
    ask["BlockDeviceMappings"] = [
        merged(each, {"Ebs": {"DeleteOnTermination": True}}) if "Ebs" in each else each
        for each in ask["BlockDeviceMappings"]
    ]
    if ask.get("DisableApiStop"):
        ask["DisableApiStop"] = False
    return ask | ({"DisableApiTermination": False} if "LaunchTemplate" in ask else {})


def _in_network(
    ask: dict[str, Any], subnet: Subnet, groups: Collection[str] | None
) -> dict[str, Any]:
    """Return the request with its subnet and security groups, on each interface if it lists any."""
    if "NetworkInterfaces" not in ask:
        return ask | {"SubnetId": subnet.id} | ({"SecurityGroupIds": [*groups]} if groups else {})
    given = {"SubnetId": subnet.id, "DeleteOnTermination": True}
    given |= {"Groups": [*groups]} if groups else {}
    return ask | {"NetworkInterfaces": [each | given for each in ask["NetworkInterfaces"]]}


def run_instances(account: Account, region: str, ask: dict[str, Any]) -> None:
    """Send a request from `parameters`, and remember the IDs of the machines that it starts."""
    # One try. The SDK would ask again and again for capacity, and a refusal of its second try
    # would hide that the first may have launched.
    ec2 = account.client("ec2", region, tries=1)
    try:
        ids = [instance["InstanceId"] for instance in ec2.run_instances(**ask)["Instances"]]
    except ClientError as error:
        # This token has already launched, perhaps with an older image.
        if error_code(error) in ("IdempotentParameterMismatch", "IdempotentInstanceTerminated"):
            return
        raise
    # Record the IDs in this thread, since the waiting coroutine may have been cancelled.
    [token] = (
        tag["Value"] for tag in ask["TagSpecifications"][0]["Tags"] if tag["Key"] == TOKEN_TAG
    )
    is_reserved = "CapacityReservationTarget" in ask.get(_RESERVATION, {})
    known_launches(account, region).add(
        token, ids, num_nodes=len(ids), launched_at=time.time(), is_reserved=is_reserved
    )


def _tags(placement: Aws, request: Request) -> dict[str, str]:
    tags = {
        "Name": f"skynomad-{request.job.key}" if request.boot else "skynomad-probe",
        **(placement.tags or {}),
        JOB_TAG: request.job.key,
        TOKEN_TAG: request.token,
        NODES_TAG: str(request.num_nodes),
    }
    if request.boot:
        tags[EXPIRES_TAG] = str(int(request.boot.expires_at + request.longest_seconds))
    return tags
