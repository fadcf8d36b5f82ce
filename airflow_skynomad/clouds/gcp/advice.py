"""This module asks Compute Engine how likely a spot request is to succeed."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from airflow_skynomad.clouds.gcp.clients import CALL_SECONDS, Clients, identity
from airflow_skynomad.clouds.signals import Signal
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.placements.gcp import Gcp

UPGRADE = "Upgrade it to 1.59 or later, or leave out capacity_scores=."


def sdk_gap() -> str | None:
    """Return a message if the installed SDK is too old for capacity advice, and otherwise None."""
    # This import is slow, and most jobs do not need it.
    from google.cloud import compute_v1 as compute

    if hasattr(compute, "CapacityAdviceRequest"):
        return None
    return f"google-cloud-compute {compute.__version__} is too old for capacity advice"


class Advice:
    """`Advice` fetches and caches Compute Engine's spot capacity scores for one placement."""

    def __init__(self, placement: Gcp, clients: Callable[[], Clients]) -> None:
        self._placement, self._clients = placement, clients
        self._signal: Signal[float] = Signal(("gcp", identity(placement)))

    def read(self, region: str, zone: str, num_nodes: int) -> float | None:
        """Return a zone's cached score from 0 to 1 without waiting, or None if there is none."""
        asked = self._placement.machine_type, repr(self._placement.accelerators), num_nodes
        ask = partial(self.look_up, region, zone, num_nodes)
        return self._signal.read(f"gcp {zone}", asked, ask)

    def look_up(self, region: str, zone: str, num_nodes: int) -> float:
        """Fetch one zone's score. A request for several zones would give only one score. Blocks."""
        if gap := sdk_gap():
            raise SkyNomadError(f"{gap}. {UPGRADE}")
        clients = self._clients()
        answer = clients.sdk.advice.capacity(
            {
                "project": clients.project,
                "region": region,
                "capacity_advice_request_resource": _request(self._placement, zone, num_nodes),
            },
            timeout=CALL_SECONDS,
        )
        for each in answer.recommendations:
            is_here = all(shard.zone.rpartition("/")[2] == zone for shard in each.shards)
            # A score that is absent would read as zero.
            if is_here and "obtainability" in each.scores and 0 <= each.scores.obtainability <= 1:
                return round(each.scores.obtainability, 3)
        raise SkyNomadError("Compute Engine's advice has no score for this zone.")


def _request(placement: Gcp, zone: str, num_nodes: int) -> dict[str, Any]:
    machine = {
        "machine_types": [placement.machine_type],
        "guest_accelerators": [
            {"accelerator_type": name, "accelerator_count": count}
            for name, count in (placement.accelerators or {}).items()
        ],
    }
    return {
        "size": num_nodes,
        "instance_properties": {"scheduling": {"provisioning_model": "SPOT"}},
        "instance_flexibility_policy": {"instance_selections": {"machine": machine}},
        "distribution_policy": {
            "target_shape": "ANY_SINGLE_ZONE",
            "zones": [{"zone": f"zones/{zone}"}],
        },
    }
