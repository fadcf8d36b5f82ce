"""From the placements that a user wrote to clouds that are ready to call."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from airflow_skynomad.clouds.interface import Cloud
from airflow_skynomad.clouds.local.cloud import LocalCloud
from airflow_skynomad.clouds.synthetic import synthetic_market
from airflow_skynomad.clouds.traces import load_trace
from airflow_skynomad.placements import Local, Placement
from airflow_skynomad.scheduler.buckets import real_world
from airflow_skynomad.scheduler.world import World


def connect(placements: Sequence[Placement]) -> World:
    """Blocks, so call it in a thread from an event loop."""
    return real_world([_cloud(placement) for placement in placements])


def _cloud(placement: Placement) -> Cloud:
    assert isinstance(placement, Local)
    market = load_trace(placement.trace, placement.zones) if placement.trace else synthetic_market()
    return LocalCloud(
        Path(placement.root),
        {name: market[name] for name in placement.zones or market},
        trace_start=float(placement.trace_start),
        speedup=float(placement.speedup),
    )
