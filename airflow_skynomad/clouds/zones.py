"""This module keeps one zone's outage from blocking work on machines in other zones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar, runtime_checkable

from airflow_skynomad.clouds.interface import Cloud, JobTag, MachineGroup
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.placements.base import is_in
from airflow_skynomad.policy.model import Region, Zone

T = TypeVar("T")


class PartialListing(SkyNomadError):
    """Some zones did not answer, so a list of machines or machine types may be incomplete.

    It is an error so that no caller takes the list for complete by accident. A caller that can use
    an incomplete list catches it, and reads `found`.
    """

    def __init__(self, message: str, found: Sequence[Any], unreachable: Sequence[str]) -> None:
        super().__init__(message)
        self.found, self.unreachable = found, unreachable

    def lacks(self, zone: str) -> bool:
        """Return whether the zone, or its whole region, is among those that did not answer."""
        return any(is_in(zone, name) for name in self.unreachable)


@runtime_checkable
class EndsByZone(Protocol):
    """A cloud implements this if it addresses machines by zone, and not by region."""

    async def terminate_in_zone(self, zone: Zone, token: str) -> None:
        """End a launch as `Cloud.terminate` does, with calls to its own zone alone."""


async def terminate_launch(cloud: Cloud, zone: Zone, token: str) -> None:
    """End a launch whose zone is known, whatever the state of the other zones."""
    if isinstance(cloud, EndsByZone):
        return await cloud.terminate_in_zone(zone, token)
    return await cloud.terminate(zone.region, token)


async def machines_for_zone(cloud: Cloud, job: JobTag, zone: Zone) -> Sequence[MachineGroup]:
    """Return the job's launches in the zone's region. Only that zone's are sure to be complete."""
    try:
        return await cloud.machines(job, zone.region)
    except PartialListing as partial:
        if partial.lacks(zone.name):
            raise
        return partial.found


async def reachable_machines(
    cloud: Cloud, job: JobTag, region: Region
) -> tuple[Sequence[MachineGroup], PartialListing | None]:
    """Return the job's launches in the zones that answered, and the others' error or None."""
    try:
        return await cloud.machines(job, region), None
    except PartialListing as partial:
        return partial.found, partial


def as_far_as_reachable(
    list_all: Callable[[], Sequence[T]],
) -> tuple[Sequence[T], PartialListing | None]:
    """Return what a blocking call listed, and an error if some zones did not answer, or None."""
    try:
        return list_all(), None
    except PartialListing as partial:
        return partial.found, partial
