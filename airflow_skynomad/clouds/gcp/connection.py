"""This module reads Google Cloud credentials from an Airflow connection."""

from __future__ import annotations

import math

from airflow.providers.google.common.hooks.base_google import GoogleBaseHook

from airflow_skynomad.clouds.accounts import check_account
from airflow_skynomad.clouds.calls import shared_blocking
from airflow_skynomad.clouds.credentials import CachedClients, team_advice
from airflow_skynomad.clouds.gcp.clients import Clients, identity
from airflow_skynomad.clouds.gcp.cloud import GcpCloud
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.placements.gcp import Gcp
from airflow_skynomad.version_compat import is_missing_connection


def connect(placement: Gcp, submitted_to: str | None = None) -> GcpCloud:
    """Return the placement's cloud. With `submitted_to`, its calls fail in any other project."""
    cached = _cached(placement)

    def clients() -> Clients:
        found = cached.get()
        if submitted_to:
            check_account(placement, found.project, submitted_to)
        return found

    if not submitted_to:
        cached.wait()  # Report a missing connection now.
    return GcpCloud(placement, clients, submitted_to)


def account_of(placement: Gcp) -> str:
    """Return the ID of the project that the placement uses."""
    return _cached(placement).wait().project


def _cached(placement: Gcp) -> CachedClients[Clients]:
    return shared_blocking(
        ("gcp connection", identity(placement)),
        math.inf,
        lambda: CachedClients(placement.conn_id, lambda: _read(placement)),
    )


def _read(placement: Gcp) -> Clients:
    conn_id, chain = placement.conn_id, placement.impersonation_chain
    try:
        hook = GoogleBaseHook(conn_id, impersonation_chain=list(chain) if chain else None)
    except Exception as error:
        if is_missing_connection(error):
            raise _no_credentials(conn_id, error, team_advice()).unless_an_outage() from error
        raise
    try:
        credentials, project = hook.get_credentials_and_project_id()
    except Exception as error:
        raise _no_credentials(conn_id, error) from error
    if not (project := placement.project or project):
        raise BadArgument(
            f"The connection {conn_id!r} names no project. Set one there, or Gcp(project=...)."
        )
    return Clients(credentials, project, hook.extras.get("endpoints") or {})


def _no_credentials(conn_id: str, error: Exception, advice: str = "") -> BadArgument:
    return BadArgument(
        f"The connection {conn_id!r} gives no Google Cloud credentials: {error}\n"
        f"Create or correct it in Airflow, or name another with Gcp(conn_id=...).{advice}"
    )
