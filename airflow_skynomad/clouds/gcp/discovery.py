"""This module finds the Compute Engine zones that offer a machine, and resolves network names."""

from __future__ import annotations

from dataclasses import dataclass, replace

from google.api_core.exceptions import NotFound

from airflow_skynomad.clouds.calls import shared_blocking
from airflow_skynomad.clouds.gcp import listings
from airflow_skynomad.clouds.gcp.clients import Clients, identity
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.placements.gcp import Gcp

OFFERING_SECONDS = 3600.0


@dataclass(frozen=True)
class Offering:
    """An `Offering` describes a placement's machine type, and a region's zones that offer it."""

    zones: tuple[str, ...]
    cpus: int
    memory_gib: float
    gpus: dict[str, int]
    """This counts the GPUs by type, whether they are built in or attached."""
    local_ssds: int
    is_arm: bool
    unreachable: tuple[str, ...] = ()
    """These zones did not answer, and may offer the machine too."""

    @property
    def nvidia_gpus(self) -> int:
        return sum(count for name, count in self.gpus.items() if name.startswith("nvidia-"))


def discover(clients: Clients, placement: Gcp, region: str) -> Offering:
    """Return the machine as a region offers it, in the zones that answer. Blocks."""
    try:
        zones = listings.zones_of(clients, region)
    except NotFound:
        raise SkyNomadError(
            f"the project {clients.project} has no such region. Check both names."
        ) from None
    answers, unreachable = listings.ask_each_zone(
        [zone for zone in zones if zone in (placement.zones or zones)],
        lambda zone: in_zone(clients, placement, zone),
    )
    if found := {zone: each for zone, each in answers.items() if each}:
        first = next(iter(found.values()))
        return replace(first, zones=tuple(found), unreachable=tuple(unreachable))
    attached = (f"{count} x {name}" for name, count in (placement.accelerators or {}).items())
    what = " with ".join([placement.machine_type, *attached])
    if unreachable:
        raise SkyNomadError(
            f"{', '.join(unreachable)} did not answer, and no other zone offers {what}. "
            "It will be asked again."
        )
    raise SkyNomadError(
        f"no {'chosen ' if placement.zones else ''}zone offers {what}. "
        "`gcloud compute machine-types list` and `accelerator-types list` show which do."
    )


def in_zone(clients: Clients, placement: Gcp, zone: str) -> Offering | None:
    """Return the machine as one zone offers it, or None if it does not. Blocks."""
    asked = placement.machine_type, repr(placement.accelerators), zone
    key = ("gcp zone's offering", identity(placement), asked)
    return shared_blocking(key, OFFERING_SECONDS, lambda: _ask_zone(clients, placement, zone))


def _ask_zone(clients: Clients, placement: Gcp, zone: str) -> Offering | None:
    attached = dict(placement.accelerators or {})
    try:
        machine = clients.compute("GET", f"zones/{zone}/machineTypes/{placement.machine_type}")
        if any(_most_cards(clients, zone, name) < count for name, count in attached.items()):
            return None
    except NotFound:
        return None
    built_in = {
        each["guestAcceleratorType"]: each["guestAcceleratorCount"]
        for each in machine.get("accelerators", ())
    }
    return Offering(
        zones=(zone,),
        cpus=machine["guestCpus"],
        memory_gib=machine["memoryMb"] / 1024,
        gpus=built_in or attached,
        local_ssds=machine.get("bundledLocalSsds", {}).get("partitionCount", 0),
        is_arm=machine.get("architecture") == "ARM64",
    )


def _most_cards(clients: Clients, zone: str, name: str) -> int:
    accelerator = clients.compute("GET", f"zones/{zone}/acceleratorTypes/{name}")
    return int(accelerator.get("maximumCardsPerInstance", 0))


def subnet(placement: Gcp, region: str, project: str) -> str | None:
    """Return the path of the placement's subnet in a region, or None if it names none."""
    given = placement.in_region("subnets", region)
    return (
        resource_path(given, f"projects/{project}/regions/{region}/subnetworks") if given else None
    )


def network(placement: Gcp, project: str) -> str:
    """Return the path of the placement's network, or of the default network."""
    return resource_path(placement.network or "default", f"projects/{project}/global/networks")


def resource_path(name: str, parent: str) -> str:
    """Return the "projects/..." path for a resource's name, partial path or URL."""
    if "projects/" in name:
        return name[name.index("projects/") :]
    if name.startswith(("global/", "regions/")):
        return "/".join([*parent.split("/")[:2], name])
    return f"{parent}/{name}"
