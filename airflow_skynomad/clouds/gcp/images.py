"""This module chooses the machine image of a Compute Engine launch."""

from __future__ import annotations

import re

from google.api_core.exceptions import NotFound

from airflow_skynomad.clouds.gcp.clients import Clients
from airflow_skynomad.clouds.gcp.discovery import Offering, resource_path
from airflow_skynomad.clouds.image_release import CURRENT_RELEASE, FORMER_RELEASE
from airflow_skynomad.clouds.interface import Cause, Refused
from airflow_skynomad.placements.gcp import Gcp

GPU_IMAGE = (
    "projects/ubuntu-os-accelerator-images/global/images/family/"
    "ubuntu-accelerator-{}-{}-with-nvidia-580"
)
PLAIN_IMAGE = "projects/ubuntu-os-cloud/global/images/family/ubuntu-{}-lts-{}"
# NVIDIA's open kernel modules begin with Turing, and a slice of a GPU needs a vGPU driver.
NEEDS_OWN_IMAGE = re.compile(r"nvidia-tesla-(k80|p4|p100|v100)\b|g4-standard-(6|12|24)$")


def image(
    clients: Clients,
    placement: Gcp,
    region: str,
    offering: Offering,
    release: str = CURRENT_RELEASE,
) -> str:
    """Return the path of the placement's image, or else of the default for an Ubuntu `release`."""
    if given := placement.in_region("machine_image", region):
        return resource_path(given, f"projects/{clients.project}/global/images")
    for name in filter(NEEDS_OWN_IMAGE.match, [placement.machine_type, *offering.gpus]):
        raise Refused(
            Cause.INVALID,
            f"The default image cannot drive the GPU of {name}. "
            "Set Gcp(machine_image=...) to one whose driver can, or choose another machine.",
        )
    return _family(offering, release)


def former_release(clients: Clients, offering: Offering) -> str:
    """Return the Ubuntu release of a job whose older journal does not record it. Blocks."""
    try:
        clients.compute("GET", _family(offering, FORMER_RELEASE))
    except NotFound:
        return CURRENT_RELEASE
    return FORMER_RELEASE


def _family(offering: Offering, release: str) -> str:
    pattern = GPU_IMAGE if offering.gpus else PLAIN_IMAGE
    path = pattern.format(release.replace(".", ""), "arm64" if offering.is_arm else "amd64")
    # Only this one family has no architecture in its name.
    return path.replace("2204-lts-amd64", "2204-lts")
