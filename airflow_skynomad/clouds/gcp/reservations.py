"""This module reads Compute Engine's reservations, and aims launches at them. Calls block."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from typing import Any

from google.api_core.exceptions import Forbidden, GoogleAPIError

from airflow_skynomad.clouds.calls import LISTING_GAP_SECONDS, forget, shared_blocking
from airflow_skynomad.clouds.gcp import listings
from airflow_skynomad.clouds.gcp.clients import Clients, identity
from airflow_skynomad.clouds.gcp.listings import base_name
from airflow_skynomad.clouds.gcp.machines import TOKEN
from airflow_skynomad.clouds.gcp.reservation_fit import cpu_platform, obstacles
from airflow_skynomad.clouds.interface import Request
from airflow_skynomad.clouds.reservations import LOOK_UP_SECONDS, Reservation
from airflow_skynomad.placements.base import is_in
from airflow_skynomad.placements.gcp import Gcp
from airflow_skynomad.policy.model import Capacity

_SHUTTING_DOWN = 'status eq "(PENDING_STOP|STOPPING|DEPROVISIONING)"'
_CONSUMPTION = "resourceStatus/reservationConsumptionInfo"


@dataclass(frozen=True)
class _Listing:
    """This holds one project's reservations, and the places in them that are being freed.

    Both are read together, so that no place counts twice.
    """

    reservations: listings.Listed
    freeing: Mapping[tuple[str, str], int]
    """This counts our project's machines that are shutting down, by zone and reservation name."""

    def named(self, name: str) -> dict[str, Any]:
        """Return the reservations with this name by zone, since a name is unique only in a zone."""
        return {
            zone: each for zone, each in self.reservations.items if each["name"] == base_name(name)
        }


def look_up(clients: Clients, placement: Gcp) -> Iterator[Reservation]:
    """Yield the reservations that the placement names, including those shared by other projects."""
    for name in placement.reservations or ():
        unread = partial(Reservation, Capacity("reservation", name), "", "")
        try:
            listing = _listing(clients, placement, name)
        except Forbidden:
            owner = _owner(name) or clients.project
            right = f"Grant Airflow's account compute.reservations.list in the project {owner}."
            yield unread(missing_right=right)
            continue
        found = listing.named(name)
        for zone, each in found.items():
            read = _read(name, zone, each, listing.freeing.get((zone, each["name"]), 0))
            yield replace(read, obstacles=tuple(obstacles(clients, placement, _owner(name), each)))
        zones = listings.within_placement(placement, listing.reservations.unreachable)
        if zones and not found:
            why = f"It may be in {', '.join(zones)}, which did not answer. It is used once found."
            yield unread(missing_right=why)


def forget_listings(placement: Gcp) -> None:
    """Invalidate the cached reservations after taking or freeing a place. This does not block."""
    for name in placement.reservations or ():
        forget(_key(placement, name), LISTING_GAP_SECONDS)


def consuming(
    clients: Clients, placement: Gcp, request: Request
) -> tuple[dict[str, Any], list[Any]]:
    """Return the instance fields that a launch needs to use its reservation, and its local SSDs."""
    assert request.capacity
    reservation = _asked_for(clients, placement, request)
    machine = reservation.get("specificReservation", {}).get("instanceProperties", {})
    affinity = {
        "consumeReservationType": "SPECIFIC_RESERVATION",
        "key": "compute.googleapis.com/reservation-name",
        "values": [request.capacity.name],
    }
    if _is_open(reservation):
        affinity = {"consumeReservationType": "ANY_RESERVATION"}
    # A bulk request takes bare names, and a single one takes paths.
    policies = [
        base_name(url) if request.num_nodes > 1 else url
        for url in reservation.get("resourcePolicies", {}).values()
    ]
    fields = {
        "reservationAffinity": affinity,
        "minCpuPlatform": cpu_platform(machine),
        "resourcePolicies": policies,
    }
    return {key: value for key, value in fields.items() if value}, machine.get("localSsds", [])


def why_missed(clients: Clients, placement: Gcp, request: Request) -> str | None:
    """Return why a launch's machines missed the open reservation that they wanted, or None.

    Such a reservation cannot be asked for by name. A machine takes any that fits, or else none.
    """
    if not _is_open(_asked_for(clients, placement, request)):
        return None
    wanted = f'labels.{TOKEN} = "{request.token}"'
    nodes = listings.in_zone(
        clients, "instances", request.zone.name, fields=f"name,{_CONSUMPTION}", filter=wanted
    )
    taken = set(map(_consumed, nodes))
    if "" in taken:
        return "is full."
    if others := sorted(taken - set(map(base_name, placement.reservations or ()))):
        return (
            f"was passed over: Compute Engine put the machine into {others[0]}, which is open too "
            "and is not in reservations=. Add that one, or use a specifically targeted reservation."
        )
    return None


def _consumed(instance: Any) -> str:
    info = instance.get("resourceStatus", {}).get("reservationConsumptionInfo", {})
    return base_name(info.get("consumedReservation", ""))


def _is_open(reservation: Any) -> bool:
    """Return whether any matching machine may use the reservation, without naming it."""
    return bool(reservation) and not reservation.get("specificReservationRequired")


def _asked_for(clients: Clients, placement: Gcp, request: Request) -> Any:
    assert request.capacity
    zone, name = request.zone.name, request.capacity.name
    listing = _listing(clients, placement, name)
    if any(is_in(zone, each) for each in listing.reservations.unreachable):
        raise listings.partial_listing((), [zone])
    return listing.named(name).get(zone, {})


def _owner(name: str) -> str:
    return name.split("/")[1] if "/" in name else ""


def _key(placement: Gcp, name: str) -> Hashable:
    return "gcp reservations", identity(placement), _owner(name)


def _listing(clients: Clients, placement: Gcp, name: str) -> _Listing:
    def by_project() -> dict[str, _Listing]:
        return {clients.project: _list(clients, _owner(name))}

    # After a change to the connection, jobs that share this key may be in different projects.
    found = shared_blocking(_key(placement, name), LOOK_UP_SECONDS, by_project)
    return found.get(clients.project) or _list(clients, _owner(name))


def _list(clients: Clients, owner: str) -> _Listing:
    listed = listings.in_all_zones(clients, "reservations", owner)
    freeing: Counter[tuple[str, str]] = Counter()
    if any(
        int(each.get("specificReservation", {}).get("inUseCount", 0)) for _, each in listed.items
    ):
        # On an error, assume that no place is being freed.
        with contextlib.suppress(GoogleAPIError, OSError):
            stopping = listings.in_all_zones(
                clients, "instances", fields=f"name,{_CONSUMPTION}", filter=_SHUTTING_DOWN
            )
            freeing.update((zone, _consumed(each)) for zone, each in stopping.items)
    return _Listing(listed, freeing)


def _read(name: str, zone: str, each: Any, freeing: int) -> Reservation:
    machines, ends = each.get("specificReservation", {}), each.get("deleteAtTime")
    size, in_use = int(machines.get("count", 0)), int(machines.get("inUseCount", 0))
    # One that has not begun, or has lost hosts, has fewer usable places than its size.
    usable = int(machines.get("assuredCount", size))
    free = max(0, usable - in_use)
    capacity = Capacity(
        "block" if each.get("deploymentType") == "DENSE" else "reservation",
        name,
        datetime.fromisoformat(ends).timestamp() if ends else None,
        free,
        max(0, usable - max(0, in_use - freeing)) - free,
    )
    state = each["status"].lower().removeprefix("ready")
    machine = machines.get("instanceProperties", {})
    machine_type = machine.get("machineType", "no single machine type")
    gpus = {
        base_name(gpu["acceleratorType"]): gpu["acceleratorCount"]
        for gpu in machine.get("guestAccelerators", ())
    }
    return Reservation(
        capacity,
        zone,
        machine_type,
        state or ("not usable yet" if size and not usable else ""),
        gpus if machine_type.startswith(("n1-", "custom-")) else None,
    )
