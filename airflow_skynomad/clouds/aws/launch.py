"""The request that starts a group of machines."""

from __future__ import annotations

from typing import Any

from botocore.exceptions import ClientError

from airflow_skynomad.checkpoints.s3 import error_code
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.aws.discovery import Image, Subnet
from airflow_skynomad.clouds.aws.instances import EXPIRES_TAG, JOB_TAG, NODES_TAG, TOKEN_TAG
from airflow_skynomad.clouds.boot import Platform, boot_script
from airflow_skynomad.clouds.interface import Cause, Refused, Request
from airflow_skynomad.placements.aws import Aws
from airflow_skynomad.policy.model import Mode

NOTICE_URL = "http://169.254.169.254/latest/meta-data/spot/instance-action"

_ONE_TIME_SPOT = {
    "MarketType": "spot",
    "SpotOptions": {"SpotInstanceType": "one-time", "InstanceInterruptionBehavior": "terminate"},
}


def platform(region: str) -> Platform:
    return Platform(
        sdk_check="import boto3; assert [*map(int, boto3.__version__.split('.')[:2])] >= [1, 36]",
        sdk_requirement="boto3>=1.36",
        fetch="import boto3\nopen(path, 'wb').write("
        "boto3.client('s3').get_object(Bucket=bucket, Key=key)['Body'].read())",
        notice_url=NOTICE_URL,
        # cloud-init runs these before the user data, so the first boot is spared.
        later_boots="/var/lib/cloud/scripts/per-boot",
        # A private subnet may reach only its own region's S3.
        variables=(("AWS_DEFAULT_REGION", region),),
    )


def check_disk(placement: Aws, image: Image) -> None:
    if placement.disk_gb < image.size_gb:
        raise Refused(
            Cause.INVALID,
            f"{image.id} does not fit in disk_gb={placement.disk_gb}. "
            f"Set it to {image.size_gb} plus what the job needs.",
        )


def parameters(placement: Aws, request: Request, image: Image, subnet: Subnet) -> dict[str, Any]:
    """For `RunInstances`. A repeated request gives the same ones."""
    region = request.zone.region.name
    check_disk(placement, image)
    disk = {
        "VolumeSize": placement.disk_gb,
        "VolumeType": "gp3",
        "Encrypted": True,
        "DeleteOnTermination": True,
    }
    tags = [{"Key": key, "Value": value} for key, value in _tags(placement, request).items()]
    ask = {
        "ClientToken": request.token,
        "InstanceType": request.zone.machine_type,
        "MinCount": request.num_nodes,
        "MaxCount": request.num_nodes,
        "ImageId": image.id,
        "SubnetId": subnet.id,
        "UserData": boot_script(request.boot, platform(region)),
        "InstanceInitiatedShutdownBehavior": "terminate",
        # A container is one hop further from the machine's credentials.
        "MetadataOptions": {
            "HttpEndpoint": "enabled",
            "HttpTokens": "required",
            "HttpPutResponseHopLimit": 2,
        },
        "BlockDeviceMappings": [
            {"DeviceName": image.root_device, "Ebs": disk},
            *({"DeviceName": name, "Ebs": {"DeleteOnTermination": True}} for name in image.kept),
        ],
        "TagSpecifications": [{"ResourceType": t, "Tags": tags} for t in ("instance", "volume")],
    }
    if request.boot:
        profile = placement.instance_profile
        ask["IamInstanceProfile"] = {"Arn" if profile.startswith("arn:") else "Name": profile}
    if groups := placement.in_region("security_groups", region):
        ask["SecurityGroupIds"] = list(groups)
    if request.mode is Mode.SPOT:
        ask["InstanceMarketOptions"] = _ONE_TIME_SPOT
    return ask


def run_instances(account: Account, region: str, ask: dict[str, Any]) -> list[str]:
    """The machines' IDs, where EC2 tells them."""
    # One try. The SDK would ask again and again for capacity, and a refusal of its second try
    # would hide that the first may have launched.
    ec2 = account.client("ec2", region, tries=1)
    try:
        return [instance["InstanceId"] for instance in ec2.run_instances(**ask)["Instances"]]
    except ClientError as error:
        # The token has launched before, say with the image that was the newest then.
        if error_code(error) in ("IdempotentParameterMismatch", "IdempotentInstanceTerminated"):
            return []
        raise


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
