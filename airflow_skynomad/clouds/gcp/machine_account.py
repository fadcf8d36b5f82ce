"""The service account that machines run as."""

from __future__ import annotations

import contextlib

from google.api_core.exceptions import Forbidden, GoogleAPIError, NotFound

from airflow_skynomad.clouds.calls import shared_blocking
from airflow_skynomad.clouds.gcp.clients import Clients, identity
from airflow_skynomad.placements.gcp import MACHINE_ACCOUNT, MACHINE_ACCOUNT_MARK, Gcp

LOOK_UP_SECONDS = 600.0


def email_in(project: str) -> str:
    domain, _, name = project.rpartition(":")
    return f"{MACHINE_ACCOUNT}@{'.'.join(filter(None, [name, domain]))}.iam.gserviceaccount.com"


def machine_account(clients: Clients, placement: Gcp) -> str | None:
    """The placement's, or else the one that set-up made. None for Compute Engine's own. Blocks."""
    if placement.service_account or placement.buckets:  # Set-up's has no rights to those buckets.
        return placement.service_account
    email = email_in(clients.project)

    def look_up() -> str | None:
        # One that was made by hand may have any rights, so it is used only where it is named.
        with contextlib.suppress(NotFound, Forbidden):
            found = clients.ask("iam", f"projects/{clients.project}/serviceAccounts/{email}")
            return email if found.get("description") == MACHINE_ACCOUNT_MARK else None
        return None

    with contextlib.suppress(GoogleAPIError, OSError):  # IAM may be out of this network's reach.
        key = ("gcp machine account", identity(placement), email)
        return shared_blocking(key, LOOK_UP_SECONDS, look_up)
    return None
