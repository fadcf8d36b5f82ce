"""This module defines `Gcp`, the placement for Google Compute Engine."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from airflow_skynomad.errors import BadArgument, suggest
from airflow_skynomad.placements import read
from airflow_skynomad.placements.base import PublicCloud

_NUMBERS = {
    "africa-south": [1],
    "asia-east": [1, 2],
    "asia-northeast": [1, 2, 3],
    "asia-south": [1, 2],
    "asia-southeast": [1, 2, 3],
    "australia-southeast": [1, 2],
    "europe-central": [2],
    "europe-north": [1, 2],
    "europe-southwest": [1],
    "europe-west": [1, 2, 3, 4, 6, 8, 9, 10, 12],
    "me-central": [1, 2],
    "me-west": [1],
    "northamerica-northeast": [1, 2],
    "northamerica-south": [1],
    "southamerica-east": [1],
    "southamerica-west": [1],
    "us-central": [1],
    "us-east": [1, 4, 5],
    "us-south": [1],
    "us-west": [1, 2, 3, 4],
}
MACHINE_ACCOUNT = "skynomad-machine"
MACHINE_ACCOUNT_MARK = "The default identity of SkyNomad's machines, made by skynomad setup."
"""`skynomad setup` gives the machines' service account this description."""
KNOWN_REGIONS = [f"{area}{number}" for area, numbers in _NUMBERS.items() for number in numbers]
_REGION = r"([a-z]+)-(?:central|(?:north|south)?(?:east|west)?)(?<!-)\d+"
_RESERVED = {
    "deletionProtection": "",
    "guestAccelerators": "accelerators=",
    "labels": "labels=",
    "machineType": "machine_type=",
    "name": "",
    "scheduling.automaticRestart": "",
    "scheduling.instanceTerminationAction": "",
    "scheduling.maxRunDuration": "",
    "scheduling.preemptible": "",
    "scheduling.provisioningModel": "",
    "serviceAccounts": "service_account=",
    "zone": "zones=",
}


@dataclass(frozen=True, repr=False)
class Gcp(PublicCloud):
    """This placement runs a job on Compute Engine and keeps its data in Cloud Storage.

    It also takes the arguments of `PublicCloud`.

    :param machine_type: A machine type such as "g2-standard-48". Give either this or `gpus`.
    :param regions: Where it may run. No data leaves them.
    :param conn_id: The Airflow connection that holds the credentials.
    :param project: The project to launch machines in. Default: the connection's.
    :param impersonation_chain: The service account for Airflow to act as, or a chain of them.
    :param accelerators: GPUs to attach to an N1 machine, such as {"nvidia-tesla-t4": 1}.
    :param service_account: The machines' identity. Default: the one that `skynomad setup` made.
    :param network: The name or path of a VPC network. Default: "default", or the subnet's.
    :param subnets: The name or path of a subnet for each region.
    :param network_tags: Network tags for the machines, which firewall rules can match.
    :param external_ip: False for machines that get out through Cloud NAT.
    :param labels: Labels to put on every machine and disk.
    :param disk_type: The boot disk's type. Default: the balanced type for the machine's family.
    :param shielded_vm: True for Secure Boot, a virtual TPM and integrity monitoring.
    :param flex_start: True to queue for flex-start machines when they are worth their price.
    :param flex_start_price: Dollars an hour, or a dict of them by region. Default: looked up.
    """

    kind = "gcp"
    type_field = "machine_type"
    account_noun = "Google Cloud project"
    usual_regions = ("us-central1", "us-east4", "us-west1")
    reserved_options = _RESERVED

    machine_type: str = ""
    regions: Sequence[str] = ()
    conn_id: str = "google_cloud_default"
    _: KW_ONLY
    project: str | None = None
    impersonation_chain: str | Sequence[str] | None = None
    accelerators: Mapping[str, int] | None = None
    service_account: str | None = None
    network: str | None = None
    subnets: Mapping[str, str] | None = None
    network_tags: Sequence[str] | None = None
    external_ip: bool = True
    labels: Mapping[str, str] | None = None
    disk_type: str | None = None
    shielded_vm: bool | None = None
    flex_start: bool | None = None
    flex_start_price: float | Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        text, names = read.optional(read.text), read.optional(read.names)
        machine = read.matching(r"[a-z][a-z0-9]*(-[a-z0-9]+)+")
        email = read.optional(read.matching(r"[^@\s]+@[^@\s]+"))
        if self.machine_type:
            self._check("machine_type", machine, 'a machine type, such as "g2-standard-48"')
        elif self.accelerators:
            raise BadArgument("Gcp(gpus=...) attaches the GPUs itself. Leave out accelerators=.")
        reserved = read.optional(read.each(r"(projects/[\w.:-]+/reservations/)?[a-z][a-z0-9-]*"))
        self._check("reservations", reserved, "a list of names, or projects/P/reservations/NAME")
        self._check("flex_start", read.optional(read.switch), "True or False")
        self._check("flex_start_price", read.optional(read.price), "dollars an hour, or a dict")
        self._check("project", text, "the id of a project")
        self._check("impersonation_chain", names, "a service account's email, or a list of them")
        self._check("accelerators", read.optional(_accelerators), 'like {"nvidia-tesla-t4": 1}')
        self._check("service_account", email, "a service account's email")
        self._check("network", text, "the name or path of a VPC network")
        self._check("subnets", read.optional(read.mapping(read.text)), "a dict of region to subnet")
        self._check("network_tags", names, "a list of one or more network tags")
        self._check("external_ip", read.flag, "True or False")
        self._check(
            "labels",
            read.optional(_labels),
            "a dict whose keys and values have at most 63 lower-case letters, digits, - and _, "
            'and whose keys start with a letter but not with "skynomad-"',
        )
        self._check("disk_type", text, 'a disk type, such as "pd-ssd"')
        self._check("shielded_vm", read.optional(read.switch), "True or False")
        self._check_by_region("subnets", "flex_start_price")

    def _check_region(self, region: str) -> None:
        if form := re.fullmatch(_REGION, region):
            known = {area.partition("-")[0] for area in _NUMBERS}
            if form[1] in known or not difflib.get_close_matches(form[1], known, cutoff=0.7):
                return
        if region[:-2] in KNOWN_REGIONS:
            raise BadArgument(
                f"Gcp(regions=...): {region!r} is a zone. "
                f"Write regions=[{region[:-2]!r}], zones=[{region!r}]."
            )
        raise BadArgument(
            f"Gcp(regions=...): {region!r} is not a region. {suggest(region, KNOWN_REGIONS)}"
        )


def _accelerators(value: Any) -> dict[str, int]:
    counts = read.mapping(read.whole)(value)
    if len(counts) != 1:  # A machine can have only one type of GPU.
        raise ValueError
    return counts


def _labels(value: Any) -> dict[str, str]:
    labels = dict(value)
    for key, text in labels.items():
        read.matching(r"(?!skynomad-)[a-z][a-z0-9_-]{0,62}")(key)
        if not re.fullmatch(r"[a-z0-9_-]{0,63}", text):
            raise ValueError
    return labels
