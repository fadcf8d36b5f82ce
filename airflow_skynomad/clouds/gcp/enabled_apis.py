"""This module checks that each Google API is enabled in the project that it is charged to."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence

from google.api_core.exceptions import GoogleAPIError

from airflow_skynomad.clouds.finding import Finding, Health
from airflow_skynomad.clouds.gcp import quota
from airflow_skynomad.clouds.gcp.api_errors import ApiDisabled, how_to_enable
from airflow_skynomad.clouds.gcp.clients import Clients
from airflow_skynomad.clouds.gcp.machine_account import email_in
from airflow_skynomad.clouds.gcp.prices import COMPUTE_ENGINE, is_sold_as
from airflow_skynomad.placements.gcp import Gcp
from airflow_skynomad.policy.model import Mode

COMPUTE = "compute.googleapis.com"
_NEEDED_BY_JOBS = (COMPUTE, "cloudbilling.googleapis.com")


def find_disabled(clients: Clients, placement: Gcp) -> list[ApiDisabled]:
    """Return an error for each disabled API, found by calling each API once. Blocks."""
    project = f"projects/{clients.project}"
    calls: list[Callable[[], object]] = [
        lambda: clients.compute("GET", "", query={"fields": "name"}),
        lambda: clients.ask("iam", f"{project}/serviceAccounts/{email_in(clients.project)}"),
        lambda: clients.ask(
            "cloudresourcemanager",
            f"{project}:testIamPermissions",
            body={"permissions": ["resourcemanager.projects.get"]},
        ),
        lambda: quota.quota_info(clients, quota.GPUS_BY_FAMILY),
    ]
    if _looks_up_prices(placement):
        skus = f"services/{COMPUTE_ENGINE}/skus"
        calls.append(lambda: clients.ask("cloudbilling", skus, query={"pageSize": "1"}))
    disabled = []
    for call in calls:
        # The other checks report any other error, with what it means for the job.
        with contextlib.suppress(GoogleAPIError, OSError):
            try:
                call()
            except ApiDisabled as error:
                disabled.append(error)
    return disabled


def findings(disabled: Sequence[ApiDisabled]) -> Iterator[Finding]:
    """Yield one finding for each project in which APIs are off."""
    for project in dict.fromkeys(each.project for each in disabled):
        services = sorted(each.service for each in disabled if each.project == project)
        health = Health.PROBLEM if set(services) & set(_NEEDED_BY_JOBS) else Health.WARNING
        detail = (
            f"the connection's calls count against the project {project}, where these APIs are "
            f"disabled: {', '.join(services)}"
        )
        yield Finding("permissions", None, health, detail, how_to_enable(project, *services))


def _looks_up_prices(placement: Gcp) -> bool:
    prices = [f"{mode.value}_price" for mode in Mode if is_sold_as(placement.machine_type, mode)]
    prices += ["flex_start_price"] * bool(placement.flex_start)
    regions = placement.launch_regions
    return not all(placement.in_region(price, region) for price in prices for region in regions)
