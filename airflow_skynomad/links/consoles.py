"""Returns addresses in the clouds' web consoles, or an empty string where there is none."""

from __future__ import annotations

from typing import TYPE_CHECKING
from urllib.parse import quote

from airflow_skynomad.placements.kinds import provider_of_url, providers
from airflow_skynomad.policy.model import Zone

if TYPE_CHECKING:
    from airflow_skynomad.scheduler.state.journal import Journal


def machine_url(zone: Zone, token: str) -> str:
    """Return the address of a launch's machines."""
    provider = providers().get(zone.region.cloud)
    return provider.machine_link(zone, token) if provider else ""


def log_url(journal: Journal) -> str:
    """Return the address of the folder that holds the job's whole log."""
    return output_url(journal.log.url)


def output_url(url: str) -> str:
    """Return the address of the folder that a bucket URL names."""
    bucket, _, prefix = quote(url.partition("://")[2].rstrip("/")).partition("/")
    provider = provider_of_url(url)
    return provider.bucket_link(bucket, prefix) if provider else ""
