"""This module reads the user's EC2 launch template, so that it cannot undo our settings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from botocore.exceptions import ClientError

from airflow_skynomad.checkpoints.s3 import error_code
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.aws.errors import GRANT
from airflow_skynomad.clouds.extras import merged
from airflow_skynomad.clouds.interface import Cause, Refused
from airflow_skynomad.placements.aws import Aws

Reference = tuple[tuple[str, str], ...]
"""A reference holds the items of `launch_options["LaunchTemplate"]`, to serve as a cache key."""

UNREADABLE = (
    "Without ec2:DescribeLaunchTemplateVersions the launch template cannot be read, so a volume "
    "of it with DeleteOnTermination=false would outlive each machine.",
    GRANT,
)
_RESTATED = ("CapacityReservationSpecification", "DisableApiStop", "NetworkInterfaces")
"""These template fields are copied into our request, so that we can adjust them."""


@dataclass(frozen=True)
class Template:
    """A `Template` is one version of an EC2 launch template. `Template()` stands for none."""

    version: str | None = None
    data: Mapping[str, Any] = field(default_factory=dict)
    is_unreadable: bool = False

    def options(self, placement: Aws) -> dict[str, Any]:
        """Return the placement's `launch_options`, with what the template adds to them.

        The version is pinned, so that EC2 launches the one that was read.
        """
        own = dict(placement.launch_options or {})
        if self.version:
            own = merged(own, {"LaunchTemplate": {"Version": self.version}})
        options = {name: self.data[name] for name in _RESTATED if self.data.get(name)} | own
        if where := {key: value for key, value in self.data.get("Placement", {}).items() if value}:
            options = merged({"Placement": where}, options)
        return options

    @property
    def names_subnet(self) -> bool:
        return any(each.get("SubnetId") for each in self.data.get("NetworkInterfaces", ()))

    @property
    def volumes(self) -> list[dict[str, Any]]:
        return list(self.data.get("BlockDeviceMappings", ()))


def reference(placement: Aws) -> Reference:
    """Return a hashable reference to the placement's launch template, empty if it has none."""
    named = (placement.launch_options or {}).get("LaunchTemplate", {})
    if not isinstance(named, Mapping):
        raise Refused(
            Cause.INVALID,
            f"The LaunchTemplate in launch_options= is {named!r}. "
            'Give a dict, such as {"LaunchTemplateName": "company"}.',
        )
    return tuple(sorted((key, str(value)) for key, value in named.items()))


def look_up(account: Account, region: str, named: Reference) -> Template:
    """Return a launch template. Raise `Refused` if it sets what we cannot override. Blocks."""
    if not named:
        return Template()
    ask = dict(named)
    version = ask.pop("Version", "$Default")
    ec2 = account.client("ec2", region)
    try:
        answer = ec2.describe_launch_template_versions(**ask, Versions=[version])
    except ClientError as error:
        if error_code(error) != "UnauthorizedOperation":
            raise
        return Template(is_unreadable=True)
    [found] = answer["LaunchTemplateVersions"]
    data = found["LaunchTemplateData"]
    conflicts = {
        "InstanceMarketOptions": data.get("InstanceMarketOptions"),
        "HibernationOptions": data.get("HibernationOptions", {}).get("Configured"),
        "Placement.AvailabilityZone": any(
            data.get("Placement", {}).get(key) for key in ("AvailabilityZone", "AvailabilityZoneId")
        ),
    }
    if names := [name for name, is_set in conflicts.items() if is_set]:
        raise Refused(
            Cause.INVALID,
            f"The launch template {found['LaunchTemplateName']} sets {' and '.join(names)}, which "
            "the job decides for each machine. Name a version without that in launch_options=.",
        )
    return Template(str(found["VersionNumber"]), data)
