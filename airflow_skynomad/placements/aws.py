"""This module defines `Aws`, the placement for Amazon EC2."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from airflow_skynomad.errors import BadArgument, suggest
from airflow_skynomad.limits import AWS_NETWORK_BYTES
from airflow_skynomad.placements import read
from airflow_skynomad.placements.base import PublicCloud

_AREAS = {"af", "ap", "ca", "cn", "eu", "eusc", "il", "me", "mx", "sa", "us"}
_REGION = r"[a-z]{2,4}(-[a-z]+)?-(central|(north|south)(east|west)?|east|west)-[1-9]\d?"
# This list only suggests corrections for typos, because AWS keeps opening new regions.
_REGIONS_OF_A_KIND = {
    "af-south": 1,
    "ap-east": 2,
    "ap-northeast": 3,
    "ap-south": 2,
    "ap-southeast": 7,
    "ca-central": 1,
    "ca-west": 1,
    "eu-central": 2,
    "eu-north": 1,
    "eu-south": 2,
    "eu-west": 3,
    "il-central": 1,
    "me-central": 1,
    "me-south": 1,
    "mx-central": 1,
    "sa-east": 1,
    "us-east": 2,
    "us-west": 2,
}
_KNOWN = [f"{kind}-{n + 1}" for kind, count in _REGIONS_OF_A_KIND.items() for n in range(count)]

_CONSOLES = {
    "cn-": "console.amazonaws.cn",
    "eusc-": "console.amazonaws-eusc.eu",
    "us-gov-": "console.amazonaws-us-gov.com",
}

MAX_TAGS = 45
"""EC2 allows 50 tags on a machine, and SkyNomad sets five of them itself."""
_RESERVED = {
    "ClientToken": "",
    "DisableApiTermination": "",
    "DryRun": "",
    "HibernationOptions": "",
    "IamInstanceProfile": "instance_profile=",
    "ImageId": "machine_image=",
    "InstanceInitiatedShutdownBehavior": "",
    "InstanceMarketOptions": "",
    "InstanceType": "instance_type=",
    "MaxCount": "num_nodes=",
    "MetadataOptions.HttpEndpoint": "",
    "MinCount": "num_nodes=",
    "Placement.AvailabilityZone": "zones=",
    "SecurityGroupIds": "security_groups=",
    "SubnetId": "subnets=",
    "TagSpecifications": "tags=",
    "UserData": "setup=",
}


@dataclass(frozen=True, repr=False)
class Aws(PublicCloud):
    """This placement runs a job on EC2 and keeps its data in S3.

    It also takes the arguments of `PublicCloud`.

    :param instance_type: An EC2 instance type such as "g6.12xlarge". Give either this or `gpus`.
    :param regions: Where the job and its data may be. The first holds the journal.
    :param conn_id: The Airflow connection with the credentials.
    :param instance_profile: The name or ARN of the machines' identity.
    :param subnets: Subnet IDs by region, one for each zone. Default: those of the default VPC.
    :param security_groups: Security group IDs by region. Default: the VPC's default group.
    :param tags: Tags to put on the machines and their disks.
    """

    kind = "aws"
    type_field = "instance_type"
    account_noun = "AWS account"
    usual_regions = ("us-east-1", "us-east-2", "us-west-2")
    reserved_options = _RESERVED

    instance_type: str = ""
    regions: Sequence[str] = ()
    conn_id: str = "aws_default"
    _: KW_ONLY
    instance_profile: str = "skynomad-machine"
    subnets: Sequence[str] | Mapping[str, Sequence[str]] | None = None
    security_groups: Sequence[str] | Mapping[str, Sequence[str]] | None = None
    tags: Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        instance_type = read.matching(r"[a-z][a-z0-9-]*\.[a-z0-9-]+")
        if self.instance_type:
            self._check(
                "instance_type", instance_type, 'an EC2 instance type such as "g6.12xlarge"'
            )
        ids = read.optional(read.each(r"cr-[0-9a-f]+"))
        self._check("reservations", ids, 'a list of IDs such as "cr-0a1b2c3d"')
        self._check("instance_profile", read.text, "the name or ARN of an instance profile")
        self._check_network_bytes()
        self._check_ids("subnets", "subnet")
        self._check_ids("security_groups", "sg")
        self._check(
            "tags",
            read.optional(_tags),
            f"a dict of at most {MAX_TAGS} strings of up to 256 characters, "
            'with no key that starts with "aws:" or "skynomad-"',
        )

    def _check_region(self, region: str) -> None:
        if not re.fullmatch(_REGION, region) or region.partition("-")[0] not in _AREAS:
            raise BadArgument(
                f"Aws(regions=...): {region!r} is not an AWS region. {suggest(region, _KNOWN)}"
            )

    def _check_network_bytes(self) -> None:
        if read.has_template([self.proxy, self.package_index, self.no_proxy]):
            return
        texts = filter(None, [self.proxy, self.package_index, *(self.no_proxy or ())])
        if (size := len(",".join(texts).encode())) > AWS_NETWORK_BYTES:
            raise BadArgument(
                f"Aws(no_proxy=...), proxy and package_index have {size:,} bytes together, and "
                f"the limit is {AWS_NETWORK_BYTES:,}. List domains, such as .corp.example."
            )

    def _check_ids(self, name: str, prefix: str) -> None:
        def ids(value: Any) -> tuple[str, ...]:
            return read.each(rf"{prefix}-[0-9a-f]+")(value)

        def by_region(value: Any) -> object:
            if isinstance(value, Mapping):
                return read.mapping(ids)(value)
            if not read.has_template(self.regions) and len(self.regions) > 1:
                raise ValueError  # An ID means nothing outside its region.
            return ids(value)

        expected = f'a dict of region to IDs such as "{prefix}-0a1b2c3d", or a list for one region'
        self._check(name, read.optional(by_region), expected)
        self._check_by_region(name)


def console_host(region: str) -> str:
    """Return the host of the web console for the partition that a region is in."""
    hosts = (host for prefix, host in _CONSOLES.items() if region.startswith(prefix))
    return next(hosts, "console.aws.amazon.com")


def _tags(value: Any) -> dict[str, str]:
    tags = dict(value)
    if len(tags) > MAX_TAGS:
        raise ValueError
    for key, text in tags.items():
        is_reserved = read.text(key).lower().startswith(("aws:", "skynomad-"))
        if is_reserved or len(key) > 128 or not isinstance(text, str) or len(text) > 256:
            raise ValueError
    return tags
