"""This module finds why machines cannot use a reservation of their own type, GPUs and zone.

A launch copies the reservation's CPU platform, local SSDs and placement policy, so those differ
only where `launch_options` sets them too.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from airflow_skynomad.clouds.gcp.buckets import project_number
from airflow_skynomad.clouds.gcp.clients import Clients
from airflow_skynomad.clouds.reservations import Obstacle
from airflow_skynomad.placements.gcp import Gcp

_NO_CPU_PLATFORM = ("any cpu platform", "automatic")


def cpu_platform(machine: Mapping[str, Any]) -> str:
    """Return a machine's minimum CPU platform, or "" if any platform will do."""
    name: str = machine.get("minCpuPlatform", "")
    return "" if name.lower() in _NO_CPU_PLATFORM else name


def obstacles(clients: Clients, placement: Gcp, owner: str, reservation: Any) -> Iterator[Obstacle]:
    """Yield each reason why the placement's machines cannot use a reservation. Blocks."""
    machine = reservation.get("specificReservation", {}).get("instanceProperties", {})
    options = placement.launch_options or {}
    if owner and not _is_shared_with(clients, owner, reservation.get("shareSettings", {})):
        why = f"is not shared with the project {clients.project}"
        yield Obstacle(why, f"Have {owner} add that project to the reservation's consumers.")
    gpus = [gpu["acceleratorType"] for gpu in machine.get("guestAccelerators", ())]
    if any(name.endswith("-vws") and name not in (placement.accelerators or ()) for name in gpus):
        yield Obstacle("is for virtual workstation GPUs", "Reserve plain GPUs.")
    wanted = reservation.get("confidentialComputeType", "").removeprefix(
        "CONFIDENTIAL_COMPUTE_TYPE_"
    )
    given = options.get("confidentialInstanceConfig", {}).get("confidentialInstanceType")
    if wanted not in ("", "UNSPECIFIED", given):
        needed = {"confidentialInstanceConfig": {"confidentialInstanceType": wanted}}
        yield Obstacle(f"is for Confidential VMs with {wanted}", f"Set launch_options={needed}.")
    for option, why in _differing_options(options, machine):
        yield Obstacle(why, f"Leave {option} out of launch_options.")


def _differing_options(options: Mapping[str, Any], machine: Any) -> Iterator[tuple[str, str]]:
    reserved = cpu_platform(machine)
    if "minCpuPlatform" in options and cpu_platform(options) != reserved:
        yield "minCpuPlatform", f"is for {reserved or 'no particular CPU platform'}"
    if any(disk.get("type") == "SCRATCH" for disk in options.get("disks", ())):
        yield "the scratch disks", "sets the machine's local SSDs itself"
    if options.get("resourcePolicies"):
        yield "resourcePolicies", "sets the machine's placement policy itself"
    if "reservationAffinity" in options:
        yield "reservationAffinity", "needs a reservation affinity of its own"
    if options.get("scheduling", {}).get("nodeAffinities"):
        yield "scheduling.nodeAffinities", "is not on sole-tenant nodes"


def _is_shared_with(clients: Clients, owner: str, settings: Any) -> bool:
    kind = settings.get("shareType")
    if kind not in ("LOCAL", "SPECIFIC_PROJECTS"):
        return True
    # A project can be named by its ID or by its number.
    allowed = {owner, *settings.get("projectMap", ())}
    return clients.project in allowed or str(project_number(clients)) in allowed
