"""This module tells from a machine type's name which quota it counts against, and how much."""

from __future__ import annotations

import functools
import hashlib
from typing import NamedTuple

from airflow_skynomad.placements.kinds import providers
from airflow_skynomad.policy.model import Mode, Region, Zone


class Quota(NamedTuple):
    """A quota is a cloud's limit on one family of machines, in one region and mode."""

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
    """Return how much of its quota a launch takes. Sizes compare only within one quota."""
    return num_nodes * _family_and_size(zone.region.cloud, zone.machine_type)[1]


@functools.lru_cache(maxsize=256)
def _family_and_size(cloud: str, machine_type: str) -> tuple[str, int]:
    """Return a machine type's quota family and size. An unknown type is its own family."""
    provider = providers().get(cloud)
    return (provider and provider.quota_family(machine_type)) or (machine_type, 1)
