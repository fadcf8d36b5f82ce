"""This module gives a gang a fast network, with a placement group and EFA. Every call blocks."""

from __future__ import annotations

from typing import Any

from botocore.exceptions import ClientError

from airflow_skynomad.checkpoints.s3 import error_code
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.aws.discovery import Hardware, Subnet
from airflow_skynomad.clouds.aws.network import groups_in_use
from airflow_skynomad.clouds.extras import Extra
from airflow_skynomad.clouds.interface import Cause, Refused

PLACEMENT_GROUP = Extra("a placement group", r"placement.?group", narrows_capacity=True)
EFA = Extra("EFA", r"\befa\b|interface|network card")


def group_name(zone: str, instance_type: str) -> str:
    return f"skynomad-{zone}-{instance_type}"


def ensure_placement_group(account: Account, region: str, name: str) -> None:
    """Create a cluster placement group unless it exists. It is free, and later gangs reuse it."""
    try:
        account.client("ec2", region).create_placement_group(GroupName=name, Strategy="cluster")
    except ClientError as error:
        if error_code(error) != "InvalidPlacementGroup.Duplicate":
            raise


def check_efa_groups(account: Account, region: str, vpc: str, ids: tuple[str, ...] | None) -> None:
    """Raise `Refused` unless the security groups allow all traffic to and from themselves.

    EFA packets have no IP address, so a rule for 0.0.0.0/0 does not admit them, and NCCL hangs.
    """
    groups = groups_in_use(account, region, vpc, ids)
    used = {group["GroupId"] for group in groups}
    for side, verb in (("IpPermissions", "ingress"), ("IpPermissionsEgress", "egress")):
        rules = [rule for group in groups for rule in group[side] if rule["IpProtocol"] == "-1"]
        if not used & {pair["GroupId"] for rule in rules for pair in rule["UserIdGroupPairs"]}:
            name = min(used, default="GROUP")
            raise Refused(
                Cause.INVALID,
                f"EFA needs a security group that names itself in an {verb} rule. Run: "
                f"aws ec2 authorize-security-group-{verb} --region {region} --group-id {name} "
                f"--protocol all --source-group {name}",
            )


def efa_cards(hardware: Hardware, subnet: Subnet) -> tuple[int, ...]:
    """Return the network cards that get an EFA. With a public address, only card 0 can."""
    return tuple(
        card for card in hardware.efa_cards if card == 0 or not subnet.gives_public_address
    )


def efa_shortfall(instance_type: str, hardware: Hardware, subnet: Subnet) -> tuple[str, str] | None:
    """Return a warning and its fix if the subnet costs a machine some EFAs, else None."""
    got, most = len(efa_cards(hardware, subnet)), len(hardware.efa_cards)
    if got == most:
        return None
    return (
        f"Each {instance_type} gets {got or 'none'} of its {most} EFA interfaces, as a second "
        "interface would cost it its public address.",
        "Name private subnets in subnets= for all.",
    )


def efa_interfaces(hardware: Hardware, subnet: Subnet) -> list[dict[str, Any]]:
    """Return the `NetworkInterfaces` of a `RunInstances` request that uses EFA."""
    cards = efa_cards(hardware, subnet)
    if cards == (0,):
        return [{"DeviceIndex": 0, "InterfaceType": "efa"}]
    return [
        {"NetworkCardIndex": 0, "DeviceIndex": 0, "InterfaceType": "interface"},
        *(
            {"NetworkCardIndex": card, "DeviceIndex": int(card == 0), "InterfaceType": "efa-only"}
            for card in cards
        ),
    ]
