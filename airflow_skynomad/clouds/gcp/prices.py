"""This module prices a machine by adding up its parts in Google's Billing Catalog."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

from airflow_skynomad.clouds.disks import HOURS_A_MONTH
from airflow_skynomad.clouds.gcp.clients import Clients
from airflow_skynomad.clouds.gcp.discovery import Offering
from airflow_skynomad.clouds.gcp.disks import LOCAL_SSD_GIB
from airflow_skynomad.policy.model import Mode

COMPUTE_ENGINE = "6F81-5844-456A"
PAGE = 1000
"""Pages are kept this small, because parsing one holds the GIL and stalls the event loop."""
G4_CPUS_PER_GPU = 48

Catalog = Mapping[tuple[str, Mode, str], float]
"""A catalog maps a region, a mode and a machine part, such as a GPU, to its hourly price."""

_MODES = {"OnDemand": Mode.ON_DEMAND, "Preemptible": Mode.SPOT}
_HOURS = {"h": 1, "GiBy.h": 1, "GBy.h": 1, "GiBy.mo": HOURS_A_MONTH}
_FILLER = {"amd", "arm", "instance", "nvidia", "predefined", "preemptible", "spot", "tesla", "gpu"}
_FAMILIES = {
    "a3-megagpu": "A3Plus",
    "a3-ultragpu": "A3Ultra",
    "c2-": "Compute optimized",
    "m1-": "Memory-optimized",
    "m3-": "M3 Memory-optimized",
}
_GPUS = {"nvidia-rtx-pro-6000": "RTX 6000 96GB"}
_FLEX_START = "dws defined duration"
_NEVER_ON_DEMAND = re.compile(r"a3-highgpu-[124]g|a3-ultragpu-.*|a4x?-.*")


class NoPrice(Exception):
    """The Billing Catalog has no price for the machine part that this error names."""


def is_sold_as(machine_type: str, mode: Mode) -> bool:
    """Return whether Google sells a machine type in this mode. Some are never on-demand."""
    return mode is Mode.SPOT or not _NEVER_ON_DEMAND.fullmatch(machine_type)


def read_catalog(clients: Clients) -> Catalog:
    """Download the hourly prices of all of Compute Engine's machine parts. Blocks."""
    catalog: dict[tuple[str, Mode, str], float] = {}
    for sku in _skus(clients):
        mode = _MODES.get(sku.get("category", {}).get("usageType"))
        if mode and (usd := _usd_per_hour(sku)):
            part = _part(sku["description"])
            # The A4's spot price is filed as on-demand.
            if "Spot Preemptible" in sku["description"]:
                mode = Mode.SPOT
            for region in sku.get("serviceRegions", ()):
                # If two SKUs get the same name, keep the higher price, so that no machine looks too
                # cheap.
                catalog[region, mode, part] = max(usd, catalog.get((region, mode, part), 0.0))
    return catalog


def usd_per_hour(
    catalog: Catalog, machine_type: str, offering: Offering, region: str, mode: Mode
) -> float:
    """Return a machine's price as the sum of its parts. Raise `NoPrice` if one is missing."""
    parts = _parts(machine_type, offering)
    try:
        return sum(n * catalog[region, mode, _part(name)] for name, n in parts.items() if n)
    except KeyError as error:
        raise NoPrice(next(name for name in parts if _part(name) == error.args[0][2])) from None


def flex_start_usd_per_hour(
    catalog: Catalog, machine_type: str, offering: Offering, region: str
) -> float | None:
    """Return a machine's flex-start price, or None if the catalog has none.

    A part with no flex-start price of its own, such as a disk, costs its on-demand price.
    """
    parts = {name: n for name, n in _parts(machine_type, offering).items() if n}
    usual, flex = (
        {name: catalog.get((region, Mode.ON_DEMAND, _part(f"{terms} {name}"))) for name in parts}
        for terms in ("", _FLEX_START)
    )
    prices = {name: flex[name] or usual[name] or 0.0 for name in parts}
    if not (any(flex.values()) and all(prices.values())):
        return None
    return sum(parts[name] * usd for name, usd in prices.items())


def _parts(machine_type: str, offering: Offering) -> dict[str, float]:
    """Return the parts that a machine is billed for, with the quantity of each."""
    ssd = {"SSD backed Local Storage": offering.local_ssds * LOCAL_SSD_GIB}
    # These two slices include the cores and the memory.
    if machine_type.startswith("a4-"):
        return {"A4 Nvidia B200 (1 gpu slice)": offering.nvidia_gpus}
    if machine_type.startswith("g4-") and offering.cpus < G4_CPUS_PER_GPU:
        return {"1/8 vGPU no lssd": 8 * offering.cpus / G4_CPUS_PER_GPU, **ssd}
    family = next(
        (name for start, name in _FAMILIES.items() if machine_type.startswith(start)),
        machine_type.partition("-")[0].upper(),
    )
    if machine_type.startswith(("n1-custom-", "custom-")):
        family = "Custom"
    elif "-custom-" in machine_type:
        family += " Custom"
    gpus = {_GPUS.get(name, name): count for name, count in offering.gpus.items()}
    return {f"{family} Core": offering.cpus, f"{family} Ram": offering.memory_gib, **ssd, **gpus}


def _part(name: str) -> str:
    """Return a normalised part name, so that a SKU's description matches our name for the part.

    "nvidia-l4" and "Nvidia L4 GPU attached to Spot Preemptible VMs running in X" give the same.
    Unknown words are kept, so that a reserved or sole-tenant SKU never matches the plain one.
    """
    name = name.lower().replace("attached to spot preemptible vms", "")
    name = name.replace(f"attached to {_FLEX_START} vms", _FLEX_START)
    name = re.split(r" (?:running )?in ", name, maxsplit=1)[0] + " calendar" * ("calendar" in name)
    words = {"mega" if word == "plus" else word for word in re.findall(r"[a-z0-9]+", name)}
    return " ".join(sorted(words - _FILLER))


def _usd_per_hour(sku: Any) -> float | None:
    for info in sku.get("pricingInfo", ())[-1:]:
        expression = info["pricingExpression"]
        hours = _HOURS.get(expression.get("usageUnit"))
        # The last tier, since the first can be a free allowance.
        for rate in expression.get("tieredRates", ())[-1:] if hours else ():
            price = rate["unitPrice"]
            return float((int(price.get("units", 0)) + price.get("nanos", 0) / 1e9) / hours)
    return None


def _skus(clients: Clients) -> Iterator[Any]:
    query = {"currencyCode": "USD", "pageSize": str(PAGE)}
    while True:
        page = clients.ask("cloudbilling", f"services/{COMPUTE_ENGINE}/skus", query=query)
        yield from page.get("skus", ())
        if not page.get("nextPageToken"):
            return
        query["pageToken"] = page["nextPageToken"]
