"""Capacity reservations and Capacity Blocks."""

from __future__ import annotations

from typing import Any

from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.reservations import Reservation
from airflow_skynomad.policy.model import Capacity

BLOCK_ENDS_EARLY_SECONDS = 1800
"""EC2 terminates a block's instances so long before its end. An UltraServer's: twice."""


def look_up(account: Account, region: str) -> list[Reservation]:
    """All of them, since asking for an ID of another region is an error. Blocks."""
    found = account.pages("ec2", region, "describe_capacity_reservations", "CapacityReservations")
    return list(map(_read, found))


def _read(each: Any) -> Reservation:
    is_block, machine_type = each.get("ReservationType") == "capacity-block", each["InstanceType"]
    early = BLOCK_ENDS_EARLY_SECONDS * is_block * (2 if machine_type.startswith("p6e-") else 1)
    # Instances outlive a plain reservation, but are billed from its end, so they leave it too.
    capacity = Capacity(
        "block" if is_block else "reservation",
        each["CapacityReservationId"],
        each["EndDate"].timestamp() - early if "EndDate" in each else None,
        each.get("AvailableInstanceCount", 0),
    )
    state = "interruptible" if each.get("Interruptible") else each["State"].removeprefix("active")
    return Reservation(capacity, each["AvailabilityZone"], machine_type, state)
