"""Which quota a machine counts against, and for how much, as far as its type's name tells."""

from __future__ import annotations

import functools
import hashlib
from typing import NamedTuple

from airflow_skynomad.placements.kinds import providers
from airflow_skynomad.policy.model import Mode, Region, Zone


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
    provider = providers().get(cloud)
    return (provider and provider.quota_family(machine_type)) or (machine_type, 1)
