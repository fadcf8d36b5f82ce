"""This module gives a gang a fast network, with gVNIC and a compact placement policy."""

from __future__ import annotations

import contextlib
import re
import time

from google.api_core.exceptions import Conflict

from airflow_skynomad.clouds.extras import Extra
from airflow_skynomad.clouds.gcp.clients import Clients
from airflow_skynomad.policy.model import Zone

COMPACT = Extra("compact placement", r"resource.?polic|placement", narrows_capacity=True)
GVNIC = Extra("gVNIC", r"gvnic|nic.?type")
READY_PAUSES = (0.0, 1.0, 2.0, 4.0)

_COMPACT_FAMILIES = re.compile(r"(a[234]|c2d?|c3d?|c4[ad]?|g[24]|h3|n2d?|z3)-")


def can_be_compact(machine_type: str) -> bool:
    return bool(_COMPACT_FAMILIES.match(machine_type))


def policy_name(zone: Zone) -> str:
    return f"skynomad-{zone.name}-{zone.machine_type.partition('-')[0]}"


def ensure_policy(clients: Clients, zone: Zone) -> None:
    """Create the zone's compact placement policy if missing. It is free, and is reused. Blocks."""
    path, name = f"regions/{zone.region.name}/resourcePolicies", policy_name(zone)
    with contextlib.suppress(Conflict):
        body = {"name": name, "groupPlacementPolicy": {"collocation": "COLLOCATED"}}
        clients.compute("POST", path, body=body)
    for pause in READY_PAUSES:
        time.sleep(pause)
        if clients.compute("GET", f"{path}/{name}").get("status") == "READY":
            return
