"""This module reads an account's EC2 reservations and Capacity Blocks. Every look-up blocks."""

from __future__ import annotations

import contextlib
import math
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

from botocore.exceptions import BotoCoreError, ClientError

from airflow_skynomad.clouds import calls
from airflow_skynomad.clouds.aws import instances
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.reservations import Reservation
from airflow_skynomad.policy.model import Capacity

BLOCK_ENDS_EARLY_SECONDS = 1800
"""EC2 terminates a block's instances this long before its end, or twice that for UltraServers."""
FREEING_SECONDS = 1800.0
"""We take an instance that is still ending after this long to be stuck, and stop waiting for it."""
LINUX = "Linux/UNIX"


@dataclass(frozen=True)
class Ec2Reservation(Reservation):
    """An `Ec2Reservation` adds the attributes besides type and zone that a launch has to match."""

    platform: str = LINUX
    tenancy: str = "default"
    is_on_outpost: bool = False
    group_name: str = ""
    """This names the reservation's cluster placement group, or is empty if it has none."""
    group_id: str | None = ""
    """This is the ID of another account's placement group, None if unreadable, or else ""."""

    @property
    def placement(self) -> dict[str, str]:
        """Return the `Placement` parameter that a launch into this reservation needs."""
        tenancy = "" if self.tenancy == "default" else self.tenancy
        group = {"GroupId": self.group_id} if self.group_id else {"GroupName": self.group_name}
        return {key: value for key, value in {"Tenancy": tenancy, **group}.items() if value}


def look_up(account: Account, region: str) -> list[Ec2Reservation]:
    """Return all of a region's reservations. Asking by ID would fail for another region's IDs."""
    # Read first, so that a place that comes free between the two calls is not missed by both.
    freeing = _freeing(account, region)
    found = account.pages("ec2", region, "describe_capacity_reservations", "CapacityReservations")
    return [_read(account, region, each, freeing) for each in found]


def _freeing(account: Account, region: str) -> Counter[str]:
    """Return how many instances in each reservation have recently begun to shut down."""
    try:
        ending = instances.leaving_reservations(account, region)
    except (BotoCoreError, ClientError):  # An outage in any zone makes this listing fail.
        return Counter()
    # EC2 gives no time for an instance that powered itself off, so use when we first saw it ending.
    key = ("aws first seen ending", account.conn_id, account.pinned_to, region)
    first_seen: dict[str, float] = calls.shared_blocking(key, math.inf, dict)
    for gone in set(first_seen) - {each.id for each in ending}:
        first_seen.pop(gone, None)
    now = time.time()
    return Counter(
        each.reservation
        for each in ending
        if now - (each.ended_at or first_seen.setdefault(each.id, now)) <= FREEING_SECONDS
    )


def _read(account: Account, region: str, each: Any, freeing: Counter[str]) -> Ec2Reservation:
    is_block, machine_type = each.get("ReservationType") == "capacity-block", each["InstanceType"]
    early = BLOCK_ENDS_EARLY_SECONDS * is_block * (2 if machine_type.startswith("p6e-") else 1)
    # Instances outlive a plain reservation, but are billed from its end, so they leave it too.
    capacity = Capacity(
        "block" if is_block else "reservation",
        each["CapacityReservationId"],
        each["EndDate"].timestamp() - early if "EndDate" in each else None,
        each.get("AvailableInstanceCount", 0),
        freeing[each["CapacityReservationId"]],
    )
    state = "interruptible" if each.get("Interruptible") else each["State"].removeprefix("active")
    group = each.get("PlacementGroupArn", "")
    return Ec2Reservation(
        capacity,
        each["AvailabilityZone"],
        machine_type,
        state or each.get("LaunchStatus", "").removeprefix("launchable"),
        # A block that has not begun counts no instances yet.
        size=each.get("TotalInstanceCount") or None,
        platform=each.get("InstancePlatform", LINUX),
        tenancy=each.get("Tenancy", "default"),
        is_on_outpost=bool(each.get("OutpostArn")),
        group_name=group.partition("/")[2],
        group_id=_id_if_shared(account, region, group) if group and not state else "",
    )


def _id_if_shared(account: Account, region: str, group_arn: str) -> str | None:
    """Return the ID of another account's placement group, "" for our own, or None if unreadable.

    Only a group's owner can refer to it by name.
    """
    if group_arn.split(":")[4] == account.clients().account_id(region):
        return ""
    with contextlib.suppress(ClientError):
        ec2, by_arn = account.client("ec2", region), {"Name": "group-arn", "Values": [group_arn]}
        for group in ec2.describe_placement_groups(Filters=[by_arn])["PlacementGroups"]:
            return str(group["GroupId"])
    return None
