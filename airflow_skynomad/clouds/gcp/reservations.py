"""Compute Engine's reservations. Every call blocks."""

from __future__ import annotations

from datetime import datetime
from typing import Any

from airflow_skynomad.clouds.calls import shared_blocking
from airflow_skynomad.clouds.gcp.clients import Clients, identity
from airflow_skynomad.clouds.interface import Request
from airflow_skynomad.clouds.reservations import LOOK_UP_SECONDS, Reservation
from airflow_skynomad.placements.gcp import Gcp
from airflow_skynomad.policy.model import Capacity


def look_up(clients: Clients, placement: Gcp) -> list[Reservation]:
    """Those of the project, and of each project that shares one with the placement."""
    return [each for each, _ in _listed(clients, placement)]


def affinity(clients: Clients, placement: Gcp, request: Request) -> dict[str, Any]:
    """One that any machine may consume cannot be asked for by name."""
    assert request.capacity
    name = request.capacity.name
    for each, is_specific in _listed(clients, placement):
        if (each.capacity.name, each.zone) == (name, request.zone.name) and not is_specific:
            return {"consumeReservationType": "ANY_RESERVATION"}
    return {
        "consumeReservationType": "SPECIFIC_RESERVATION",
        "key": "compute.googleapis.com/reservation-name",
        "values": [name],
    }


def _listed(clients: Clients, placement: Gcp) -> list[tuple[Reservation, bool]]:
    """Each with whether it must be asked for by name."""
    owners = {name.split("/")[1] if "/" in name else "" for name in placement.reservations or ()}

    def ask() -> list[tuple[Reservation, bool]]:
        return [
            (_read(owner, zone, each), each.get("specificReservationRequired", False))
            for owner in sorted(owners)
            for zone, each in clients.aggregated("reservations", owner)
            if "specificReservation" in each
        ]

    key = ("gcp reservations", identity(placement), clients.project, *sorted(owners))
    return shared_blocking(key, LOOK_UP_SECONDS, ask)


def _read(owner: str, zone: str, each: Any) -> Reservation:
    machines, ends = each["specificReservation"], each.get("deleteAtTime")
    capacity = Capacity(
        "block" if each.get("deploymentType") == "DENSE" else "reservation",
        f"projects/{owner}/reservations/{each['name']}" if owner else each["name"],
        datetime.fromisoformat(ends).timestamp() if ends else None,
        int(machines.get("count", 0)) - int(machines.get("inUseCount", 0)),
    )
    machine_type = machines.get("instanceProperties", {}).get("machineType", "")
    return Reservation(capacity, zone, machine_type, each["status"].lower().removeprefix("ready"))
