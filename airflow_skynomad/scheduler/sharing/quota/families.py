"""Which quota a machine counts against, and for how much, as far as its type's name tells."""

from __future__ import annotations

import functools
import hashlib
import re
from typing import NamedTuple

from airflow_skynomad.clouds.aws.quotas import quota_of as aws_quota_of
from airflow_skynomad.policy.model import Mode, Region, Zone

_G2_GPUS = {24: 2, 48: 4, 96: 8}
"""By vCPUs. Every other size has one."""


class Quota(NamedTuple):
    region: Region
    mode: Mode
    family: str

    @property
    def note_key(self) -> str:
        # A connection's id may hold anything.
        digest = hashlib.sha256("/".join([*self.region, self.mode, self.family]).encode())
        return f"notes/quotas/{digest.hexdigest()[:24]}.json"

    @property
    def label(self) -> str:
        return f"the {self.mode.label} quota in {self.region.name}"


def quota_of(zone: Zone, mode: Mode) -> Quota:
    return Quota(zone.region, mode, _family_and_size(zone.region.cloud, zone.machine_type)[0])


def size_of(zone: Zone, num_nodes: int) -> int:
    """In a unit that holds only within one quota."""
    return num_nodes * _family_and_size(zone.region.cloud, zone.machine_type)[1]


@functools.lru_cache(maxsize=256)
def _family_and_size(cloud: str, machine_type: str) -> tuple[str, int]:
    """A type whose size cannot be read is a family of its own."""
    if cloud == "aws" and (match := re.fullmatch(r".+\.(?:large|(\d*)xlarge)", machine_type)):
        quota = aws_quota_of(machine_type, Mode.SPOT)
        vcpus = 2 if match[1] is None else 4 * int(match[1] or 1)
        return quota.code if quota else machine_type.partition(".")[0], vcpus
    if cloud == "gcp" and (match := re.fullmatch(r"(\w+-[a-z]+)-(\d+)g?", machine_type)):
        family, size = match[1], int(match[2])
        return family, _G2_GPUS.get(size, 1) if family == "g2-standard" else size
    return machine_type, 1
