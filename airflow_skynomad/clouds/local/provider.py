"""This module registers the local cloud, which needs no credentials."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from airflow_skynomad.clouds.provider import Provider
from airflow_skynomad.placements.local import Local

if TYPE_CHECKING:
    from airflow_skynomad.clouds.finding import Finding
    from airflow_skynomad.clouds.local.cloud import LocalCloud
    from airflow_skynomad.policy.model import Region


class LocalProvider(Provider[Local]):
    """This provider runs jobs as processes on this host, and keeps their data in folders."""

    placement = Local
    url_scheme = "file"

    def connect(self, placement: Local, account: str | None) -> LocalCloud:
        from airflow_skynomad.clouds.local.cloud import LocalCloud
        from airflow_skynomad.markets.synthetic import synthetic_market
        from airflow_skynomad.markets.traces import load_trace

        trace, zones = placement.trace, placement.zones
        market = load_trace(trace, zones) if trace else synthetic_market()
        return LocalCloud(
            Path(placement.root),
            {name: market[name] for name in zones or market},
            trace_start=float(placement.trace_start),
            speedup=float(placement.speedup),
        )

    def diagnose(self, cloud: LocalCloud, num_nodes: int) -> Iterable[Finding]:
        from airflow_skynomad.clouds.named_bucket import check_buckets

        return check_buckets(cloud, "Give Local a root that Airflow can write to.")

    def storage_placement(self, conn_id: str | None, region: Region | None) -> Local:
        return Local(region.account if region else "/")
