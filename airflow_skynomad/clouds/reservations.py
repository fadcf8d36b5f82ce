"""This module turns capacity reservations into quotes, and checks them for `skynomad doctor`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from airflow_skynomad.clouds.finding import Finding, Health, Verdict
from airflow_skynomad.clouds.interface import Quote
from airflow_skynomad.placements.base import PublicCloud
from airflow_skynomad.policy.model import Capacity, Mode, Zone

LOOK_UP_SECONDS = 60.0


class Obstacle(NamedTuple):
    """An `Obstacle` says why a placement's machines cannot use a reservation, and how to fix it."""

    why: str
    """This ends a sentence whose subject is the reservation, such as "is for Windows"."""
    fix: str


@dataclass(frozen=True)
class Reservation:
    """A `Reservation` describes prepaid capacity, and whether a given placement can use it."""

    capacity: Capacity
    zone: str
    machine_type: str
    state: str = ""
    """This is empty if the reservation is active, and otherwise the cloud's name for its state."""
    accelerators: Mapping[str, int] | None = None
    """These are the reserved GPUs, for a machine type whose GPUs are attached and not built in."""
    missing_right: str = ""
    """If the reservation could not be read, this says what to grant. Otherwise it is empty."""
    obstacles: tuple[Obstacle, ...] = ()
    """A reservation with obstacles is not offered to the job. The doctor and the log say why."""
    size: int | None = None
    """The reservation holds this many machines in all, or None if that is unknown."""

    def fits(self, place: PublicCloud) -> bool:
        """Return whether the reservation matches the placement's machine type, GPUs and zones."""
        return (
            self.machine_type == getattr(place, place.type_field)
            and self.accelerators in (None, getattr(place, "accelerators", None) or {})
            and self.zone in (place.zones or [self.zone])
        )


class HasReservations(Protocol):
    """A cloud implements this if it can look up capacity reservations."""

    def reservations(self, region: str) -> Sequence[Reservation]:
        """Return a region's reservations, or at least those that the placement names. Blocks."""


def reserved_quotes(
    place: PublicCloud, zones: Sequence[Zone], found: Iterable[Reservation]
) -> list[Quote]:
    """Return a free quote for each reservation that the placement names and can use now."""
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
        if each.capacity.name in (place.reservations or ()) and not (each.state or each.obstacles)
        for zone in zones
        if zone.name == each.zone and each.fits(place)
    ]


def check_reservations(
    place: PublicCloud, cloud: HasReservations, resolved: Sequence[PublicCloud], num_nodes: int = 1
) -> Iterator[Finding]:
    """Yield a finding on whether the job can use each reservation that it names. Blocks.

    `resolved` holds one copy of the placement for each of its machine types.
    """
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
            yield Finding("reservations", region, *_judge(each, resolved, num_nodes))
        else:
            detail = f"There is no reservation {name} in {', '.join(place.regions)}."
            yield Finding(
                "reservations", None, Health.WARNING, detail, "Add its region, or leave it out."
            )


def _judge(each: Reservation, places: Sequence[PublicCloud], num_nodes: int) -> Verdict:
    if each.missing_right:
        return Health.WARNING, f"{each.capacity.name} cannot be read.", each.missing_right
    gpus = "".join(f" with {n} x {name}" for name, n in (each.accelerators or {}).items())
    about = f"{each.capacity.name}, for {each.machine_type}{gpus} in {each.zone},"
    if not any(map(each.fits, places)):
        return Health.WARNING, f"{about} does not fit this placement.", "Add a placement for it."
    if each.obstacles:
        whys, fixes = zip(*each.obstacles, strict=True)
        detail = f"{about} cannot be used: it {', and '.join(whys)}."
        return Health.WARNING, detail, " ".join(dict.fromkeys(fixes))
    if each.size is not None and each.size < num_nodes:
        detail = f"{about} holds {each.size}, and the gang needs {num_nodes} in one reservation."
        return Health.WARNING, detail, "Enlarge it, or leave it out."
    if each.state:
        return Health.WARNING, f"{about} is {each.state}.", "It is used only while it is active."
    return Health.OK, f"{about} has {each.capacity.free} free.", ""
