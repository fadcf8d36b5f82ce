"""What a region offers, and the defaults for what a placement leaves out."""

from __future__ import annotations

import contextlib
import re
from dataclasses import dataclass

from google.api_core.exceptions import GoogleAPICallError, NotFound

from airflow_skynomad.clouds.calls import shared_blocking
from airflow_skynomad.clouds.gcp.clients import Clients, identity
from airflow_skynomad.clouds.interface import Cause, Refused
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.placements.gcp import Gcp

GPU_IMAGE = (
    "projects/ubuntu-os-accelerator-images/global/images/family/"
    "ubuntu-accelerator-{}-{}-with-nvidia-580"
)
PLAIN_IMAGE = "projects/ubuntu-os-cloud/global/images/family/ubuntu-{}-lts-{}"
UBUNTU_RELEASES = ("2204", "2404")
"""The first whose family still has an image, so that a job's Python changes as late as it can."""
IMAGE_SECONDS = 3600.0
# NVIDIA's open kernel modules begin with Turing, and a slice of a GPU needs a vGPU driver.
BEYOND_THE_GPU_IMAGE = re.compile(r"nvidia-tesla-(k80|p4|p100|v100)\b|g4-standard-(6|12|24)$")


@dataclass(frozen=True)
class Offering:
    """A placement's machine in one region."""

    zones: tuple[str, ...]
    cpus: int
    memory_gib: float
    gpus: dict[str, int]
    """Built in or attached."""
    local_ssds: int
    is_arm: bool

    @property
    def nvidia_gpus(self) -> int:
        return sum(count for name, count in self.gpus.items() if name.startswith("nvidia-"))


def discover(clients: Clients, placement: Gcp, region: str) -> Offering:
    project, attached = clients.project, dict(placement.accelerators or {})
    try:
        listed = clients.compute("GET", f"regions/{region}").get("zones", ())
    except NotFound:
        raise SkyNomadError(
            f"the project {project} has no such region. Check both names."
        ) from None
    found = {}
    for zone in sorted(url.rpartition("/")[2] for url in listed):
        if placement.zones and zone not in placement.zones:
            continue
        try:
            machine = clients.compute("GET", f"zones/{zone}/machineTypes/{placement.machine_type}")
            if all(_most_cards(clients, zone, name) >= count for name, count in attached.items()):
                found[zone] = machine
        except NotFound:
            continue
    if not found:
        what = " with ".join([placement.machine_type, *(f"{n} x {k}" for k, n in attached.items())])
        raise SkyNomadError(
            f"no {'chosen ' if placement.zones else ''}zone offers {what}. "
            "`gcloud compute machine-types list` and `accelerator-types list` show which do."
        )
    machine = next(iter(found.values()))
    built_in = {
        each["guestAcceleratorType"]: each["guestAcceleratorCount"]
        for each in machine.get("accelerators", ())
    }
    return Offering(
        zones=tuple(found),
        cpus=machine["guestCpus"],
        memory_gib=machine["memoryMb"] / 1024,
        gpus=built_in or attached,
        local_ssds=machine.get("bundledLocalSsds", {}).get("partitionCount", 0),
        is_arm=machine.get("architecture") == "ARM64",
    )


def _most_cards(clients: Clients, zone: str, name: str) -> int:
    accelerator = clients.compute("GET", f"zones/{zone}/acceleratorTypes/{name}")
    return int(accelerator.get("maximumCardsPerInstance", 0))


def image(clients: Clients, placement: Gcp, region: str, offering: Offering) -> str:
    """Blocks."""
    if given := placement.in_region("machine_image", region):
        return _path(given, f"projects/{clients.project}/global/images")
    for name in filter(BEYOND_THE_GPU_IMAGE.match, [placement.machine_type, *offering.gpus]):
        raise Refused(
            Cause.INVALID,
            f"The default image cannot drive the GPU of {name}. "
            "Set Gcp(machine_image=...) to one whose driver can, or choose another machine.",
        )
    pattern = GPU_IMAGE if offering.gpus else PLAIN_IMAGE
    kind = "arm64" if offering.is_arm else "amd64"
    # Only that one family has no architecture in its name.
    paths = [pattern.format(r, kind).replace("2204-lts-amd64", "2204-lts") for r in UBUNTU_RELEASES]
    key = ("gcp image", identity(placement), *paths)
    return shared_blocking(key, IMAGE_SECONDS, lambda: _first_that_exists(clients, paths))


def _first_that_exists(clients: Clients, paths: list[str]) -> str:
    for path in paths:
        # A look-up that fails says nothing against the image.
        with contextlib.suppress(GoogleAPICallError, OSError):
            try:
                clients.compute("GET", path)
            except NotFound:
                continue
        return path
    return paths[-1]


def subnet(placement: Gcp, region: str, project: str) -> str | None:
    given = placement.in_region("subnets", region)
    return _path(given, f"projects/{project}/regions/{region}/subnetworks") if given else None


def network(placement: Gcp, project: str) -> str:
    return _path(placement.network or "default", f"projects/{project}/global/networks")


def _path(name: str, parent: str) -> str:
    """From a name, a path or a URL."""
    if "projects/" in name:
        return name[name.index("projects/") :]
    if name.startswith(("global/", "regions/")):
        return "/".join([*parent.split("/")[:2], name])
    return f"{parent}/{name}"
