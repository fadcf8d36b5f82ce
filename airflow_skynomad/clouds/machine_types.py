"""This module finds the machine types that fit a placement's `gpus=` argument."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

from airflow_skynomad.clouds.zones import PartialListing, as_far_as_reachable
from airflow_skynomad.errors import BadArgument, SkyNomadError, suggest
from airflow_skynomad.placements.base import PublicCloud, is_in
from airflow_skynomad.placements.gpus import GpuRequest, names_gpu, parse_request

log = logging.getLogger("airflow_skynomad")


@dataclass(frozen=True)
class MachineType:
    """A `MachineType` describes a cloud's machine type that has NVIDIA GPUs.

    It is stored in journals, so new fields need defaults.
    """

    name: str
    gpu: str
    gpu_count: int
    gpu_memory_gb: float
    cpus: int
    memory_gb: float
    architecture: str
    zones: dict[str, list[str]]
    """This maps each region to the zones that sell the type."""
    accelerator: str | None = None
    """This is the cloud's name for the GPU, if it has to be attached and is not built in."""
    needs_own_image: bool = False
    """This is true if the default machine image has no driver for the GPU."""
    speed: float | None = None
    """This is the relative speed that the user gave for the type, or None."""
    alternative: int = 0
    """This is the index of the first of the task's `gpus=` alternatives that the type fits."""

    @property
    def label(self) -> str:
        """Return a label such as "L4-24GB:1". Types with the same label count as equally fast."""
        return f"{self.gpu}-{self.gpu_memory_gb:g}GB:{self.gpu_count}"


class SellsGpus(Protocol):
    """A cloud implements this if it can list its GPU machine types."""

    def machine_types(self, *, everywhere: bool) -> Sequence[MachineType]:
        """Return the types sold in the placement's regions, or with `everywhere` in all. Blocks.

        It raises `PartialListing` if some of those zones do not answer.
        """


def choose(place: PublicCloud, cloud: SellsGpus, alternatives: Sequence[str]) -> list[MachineType]:
    """Return the types that fit `gpus=`, in its order and then smallest first. Blocks.

    `alternatives` has the `gpus=` entries of all the task's placements, and numbers the types.
    """
    requests = [parse_request(text) for text in place.gpus or ()]
    sold, outage = as_far_as_reachable(partial(cloud.machine_types, everywhere=False))
    listed = [each for machine in sold if (each := _within(place, machine))]
    listed.sort(key=lambda t: (t.gpu_memory_gb, t.cpus, t.memory_gb, t.name))
    chosen: dict[str, MachineType] = {}
    for request in requests:
        attached = set()
        for each in _fitting(place, request, listed):
            # All machine sizes draw on the same attachable GPUs, so the smallest is enough.
            if each.accelerator is None or each.label not in attached:
                chosen.setdefault(each.name, each)
            if each.accelerator and chosen.get(each.name) is each:
                attached.add(each.label)
    subject = f"{type(place).__name__}(gpus=...)"
    if not chosen:
        if outage:  # This is not a `BadArgument`, since the same request may work later.
            raise SkyNomadError(
                f"{subject}: no zone that answered sells a machine that fits. {outage} "
                "Try again later, or add a region."
            )
        known, elsewhere = as_far_as_reachable(partial(cloud.machine_types, everywhere=True))
        reasons = [_why_not(place, request, known) for request in requests]
        raise BadArgument(" ".join([f"{subject}:", *reasons, str(elsewhere or "")]).rstrip())
    for request in requests:
        if not _fitting(place, request, listed):
            log.warning(
                "%s goes without one alternative. %s",
                subject,
                outage or _why_not(place, request, listed, "here"),
            )
    types = [_with_alternative_index(each, alternatives) for each in chosen.values()]
    if outage:
        types = [_with_unreachable_zones(place, each, outage) for each in types]
    return _with_speeds(place, types)


def in_order(by_placement: Mapping[str, Sequence[MachineType]]) -> list[MachineType]:
    """Return a task's machine types in order. Its `work` estimate refers to the first."""
    types = itertools.chain.from_iterable(by_placement.values())
    return sorted(types, key=lambda each: (each.alternative, each.gpu_memory_gb))


def placed(place: PublicCloud, machine: MachineType) -> PublicCloud:
    """Return a copy of the placement for one machine type.

    It keeps every region, so that the job's home bucket stays in the first.
    """
    changes: dict[str, Any] = dict.fromkeys(["gpus", "cpus", "memory_gb", "architecture"])
    changes |= {place.type_field: machine.name, "speed": machine.speed or 1.0}
    changes["zones"] = [zone for zones in machine.zones.values() for zone in zones]
    if machine.accelerator:
        changes["accelerators"] = {machine.accelerator: machine.gpu_count}
    return replace(place, **changes)


def _within(place: PublicCloud, machine: MachineType) -> MachineType | None:
    zones = {
        region: found
        for region in place.regions
        if (found := [z for z in machine.zones.get(region, ()) if z in (place.zones or [z])])
    }
    return replace(machine, zones=zones) if zones else None


def _with_unreachable_zones(
    place: PublicCloud, machine: MachineType, outage: PartialListing
) -> MachineType:
    """Return the machine type with the zones that did not answer added to its own.

    A job's zones are fixed at submission, so an outage must not exclude one for good. The quotes
    show later whether the type is sold there.
    """
    zones = {}
    for region in place.regions:
        named = place.zones or [name for name in outage.unreachable if name != region]
        unreachable = [zone for zone in named if is_in(zone, region) and outage.lacks(zone)]
        if found := sorted({*machine.zones.get(region, ()), *unreachable}):
            zones[region] = found
    return replace(machine, zones=zones)


def _fitting(
    place: PublicCloud, request: GpuRequest, types: Sequence[MachineType]
) -> list[MachineType]:
    return [each for each in types if _has_gpus(each, request) and not _why_unsuitable(place, each)]


def _has_gpus(machine: MachineType, request: GpuRequest) -> bool:
    is_like = request.accepts(machine.gpu, machine.gpu_memory_gb)
    return is_like and machine.gpu_count == request.count


def _with_alternative_index(machine: MachineType, alternatives: Sequence[str]) -> MachineType:
    fits = [_has_gpus(machine, parse_request(text)) for text in alternatives]
    return replace(machine, alternative=fits.index(True))


def _why_unsuitable(place: PublicCloud, machine: MachineType) -> str | None:
    if (place.architecture or "x86_64") not in ("any", machine.architecture):
        return (
            f"comes with {machine.architecture} processors. Set "
            f'architecture="{machine.architecture}"'
        )
    if machine.needs_own_image and not place.machine_image:
        return "needs a driver that the default image lacks. Set machine_image="
    if machine.cpus < (place.cpus or 0) or machine.memory_gb < (place.memory_gb or 0):
        return (
            f"comes with at most {machine.cpus} vCPUs and {machine.memory_gb:.0f} GB. "
            "Lower cpus= or memory_gb="
        )
    return None


def _why_not(
    place: PublicCloud,
    request: GpuRequest,
    known: Sequence[MachineType],
    where: str = "in this cloud",
) -> str:
    like = [each for each in known if request.accepts(each.gpu, each.gpu_memory_gb)]
    if not like and request.name:
        names = {each.gpu for each in known}
        return f"No GPU {request.name!r} is sold {where}. {suggest(request.name.upper(), names)}"
    if not like:
        most = max((each.gpu_memory_gb for each in known), default=0)
        return f"No GPU {where} has {request.least_gb:g} GB. The largest has {most:g}."
    if not (sized := [each for each in like if each.gpu_count == request.count]):
        counts = ", ".join(map(str, sorted({each.gpu_count for each in like})))
        return f"{request.text!r} is not sold {where}. Machines have this many of them: {counts}."
    if fitting := _fitting(place, request, sized):
        regions = ", ".join(sorted({region for each in fitting for region in each.zones}))
        listed = ", ".join(place.zones or place.regions)
        return f"{request.text!r} is not sold in {listed}. It is sold in {regions}."
    largest = max(sized, key=lambda each: (each.cpus, each.memory_gb))
    return f"{request.text!r} {_why_unsuitable(place, largest)}."


def _with_speeds(place: PublicCloud, types: Sequence[MachineType]) -> list[MachineType]:
    if not isinstance(place.speed, Mapping):
        return [replace(each, speed=None if place.speed == 1 else place.speed) for each in types]
    stated: dict[str, float] = {}
    for key, speed in place.speed.items():
        name, _, count = key.partition(":")
        named = [t for t in types if names_gpu(name, t.gpu, t.gpu_memory_gb)]
        if not (named := [t for t in named if count in ("", str(t.gpu_count))]):
            labels = ", ".join(dict.fromkeys(each.label for each in types))
            log.warning("speed= names %r, which is none of the job's GPUs: %s.", key, labels)
        stated |= dict.fromkeys((each.label for each in named), speed)
    return [replace(each, speed=stated.get(each.label)) for each in types]
