"""Capacity that is already paid for."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from airflow_skynomad.clouds.finding import Finding, Health, Verdict
from airflow_skynomad.clouds.interface import Quote
from airflow_skynomad.placements.base import PublicCloud
from airflow_skynomad.policy.model import Capacity, Mode, Zone

LOOK_UP_SECONDS = 60.0


@dataclass(frozen=True)
class Reservation:
    capacity: Capacity
    zone: str
    machine_type: str
    state: str = ""
    """The cloud's word for it, unless it can be used now."""


class HasReservations(Protocol):
    def reservations(self, region: str) -> Sequence[Reservation]:
        """The account's, of any type. Blocks."""


def reserved_quotes(
    place: PublicCloud, zones: Sequence[Zone], found: Iterable[Reservation]
) -> list[Quote]:
    return [
        Quote(
            zone,
            Mode.ON_DEMAND,
            0.0,
            place.own_speed,
            machine_image=place.in_region("machine_image", zone.region.name),
            capacity=each.capacity,
        )
        for each in found
        if each.capacity.name in (place.reservations or ()) and not each.state
        for zone in zones
        if (zone.name, zone.machine_type) == (each.zone, each.machine_type)
    ]


def check_reservations(
    place: PublicCloud, cloud: HasReservations, machine_types: Collection[str]
) -> Iterator[Finding]:
    """Whether the job can use each that it names. Blocks."""
    found: dict[str, tuple[str, Reservation]] = {}
    for region in place.regions if place.reservations else ():
        try:
            found |= {each.capacity.name: (region, each) for each in cloud.reservations(region)}
        except Exception as error:
            detail = f"Reservations cannot be read: {error}"
            yield Finding(
                "reservations",
                region,
                Health.WARNING,
                detail,
                f"Run `skynomad setup {place.kind}`.",
            )
    for name in place.reservations or ():
        if name in found:
            region, each = found[name]
            yield Finding("reservations", region, *_judge(place, each, machine_types))
        else:
            detail = f"There is no reservation {name} in {', '.join(place.regions)}."
            yield Finding(
                "reservations", None, Health.WARNING, detail, "Add its region, or leave it out."
            )


def _judge(place: PublicCloud, each: Reservation, machine_types: Collection[str]) -> Verdict:
    about = f"{each.capacity.name}, for {each.machine_type} in {each.zone},"
    if each.machine_type not in machine_types or each.zone not in (place.zones or [each.zone]):
        return Health.WARNING, f"{about} does not fit this placement.", "Add a placement for it."
    if each.state:
        return Health.WARNING, f"{about} is {each.state}.", "It is used only while it is active."
    return Health.OK, f"{about} has {each.capacity.free} free.", ""
