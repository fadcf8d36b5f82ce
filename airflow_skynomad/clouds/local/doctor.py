"""What `skynomad doctor` checks of the embedded cloud."""

from __future__ import annotations

from collections.abc import Iterator

from airflow_skynomad.clouds.finding import Finding, Health
from airflow_skynomad.clouds.interface import Cloud


def diagnose(cloud: Cloud, num_nodes: int = 1) -> Iterator[Finding]:
    for region in cloud.regions:
        store = cloud.store(region)
        try:
            store.put("doctor", b"")
            store.delete(["doctor"])
        except OSError as error:
            fix = "Give Local a root that Airflow can write to."
            yield Finding("buckets", region.name, Health.PROBLEM, str(error), fix)
        else:
            yield Finding("buckets", region.name, Health.OK, store.url)
