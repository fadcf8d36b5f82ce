"""This module lists Compute Engine's NVIDIA machine types, and their zones. Every call blocks."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from airflow_skynomad.clouds.gcp import images, listings
from airflow_skynomad.clouds.gcp.clients import Clients
from airflow_skynomad.clouds.gcp.prices import G4_CPUS_PER_GPU
from airflow_skynomad.clouds.machine_types import MachineType

_WITH_GPUS = 'name eq "[ag][0-9].*|n1-(standard|highmem)-.*"'
_MEMORY_GB = {"T4": 16, "P4": 8, "P100": 16, "V100": 16, "L4": 24, "A100": 40}
_MEMORY_GB |= {"RTX-PRO-6000": 96, "B200": 180, "GB200": 186, "GB300": 279}
"""The API does not report a GPU's memory, except where it is part of the GPU's name."""
_MOST_CPUS = {"T4": {1: 48, 2: 48, 4: 96}, "P4": {1: 24, 2: 48, 4: 96}}
_MOST_CPUS |= {"P100": {1: 16, 2: 32, 4: 64}, "V100": {1: 12, 2: 24, 4: 48, 8: 96}}
"""An N1 machine may have at most this many vCPUs, by the model and number of its GPUs."""
_LEAST_CPUS_PER_GPU = 4


def everywhere(clients: Clients) -> tuple[list[MachineType], list[str]]:
    """Return the GPU machine types of all regions, and the zones that did not answer."""
    accelerators = listings.in_all_zones(clients, "acceleratorTypes")
    machines = listings.in_all_zones(clients, "machineTypes", filter=_WITH_GPUS)
    attachable = defaultdict(list)
    for zone, each in accelerators.items:
        attachable[zone].append(each)
    found: dict[tuple[str, str], MachineType] = {}
    for zone, machine in machines.items:
        for each in _with_gpus(machine, attachable[zone]):
            zones = found.setdefault((each.name, each.label), each).zones
            zones.setdefault(zone.rpartition("-")[0], []).append(zone)
    return list(found.values()), sorted({*accelerators.unreachable, *machines.unreachable})


def _with_gpus(machine: Any, attachable: Sequence[Any]) -> Iterator[MachineType]:
    name, cpus = machine["name"], machine["guestCpus"]
    for each in machine.get("accelerators", ()):
        is_slice = name.startswith("g4-") and cpus < G4_CPUS_PER_GPU
        if each["guestAcceleratorType"].startswith("nvidia-") and not is_slice:
            yield _machine_type(
                machine, each["guestAcceleratorType"], each["guestAcceleratorCount"]
            )
    for each in attachable if name.startswith("n1-") else ():
        for count, most_cpus in _MOST_CPUS.get(_model(each["name"]), {}).items():
            is_sold = count <= each.get("maximumCardsPerInstance", 0)
            if is_sold and _LEAST_CPUS_PER_GPU * count <= cpus <= most_cpus:
                yield replace(_machine_type(machine, each["name"], count), accelerator=each["name"])


def _machine_type(machine: Any, accelerator: str, count: int) -> MachineType:
    model, named_gb = _model(accelerator), re.search(r"-(\d+)gb", accelerator)
    return MachineType(
        machine["name"],
        model,
        count,
        int(named_gb[1]) if named_gb else _MEMORY_GB.get(model, 0),
        machine["guestCpus"],
        machine["memoryMb"] / 1024,
        "arm64" if machine.get("architecture") == "ARM64" else "x86_64",
        zones={},
        needs_own_image=bool(images.NEEDS_OWN_IMAGE.match(accelerator)),
    )


def _model(accelerator: str) -> str:
    return re.sub(r"nvidia-|tesla-|-mega|-\d+gb", "", accelerator).upper()
