"""Google Cloud, with the credentials of an Airflow connection."""

from __future__ import annotations

from airflow.providers.google.common.hooks.base_google import GoogleBaseHook

from airflow_skynomad.clouds.calls import shared_blocking
from airflow_skynomad.clouds.gcp.clients import Clients, identity
from airflow_skynomad.clouds.gcp.cloud import GcpCloud
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.placements.gcp import Gcp

CONNECTION_SECONDS = 300.0
"""How long a change to the connection, such as a new key, takes to reach running jobs."""


def connect(placement: Gcp) -> GcpCloud:
    def clients() -> Clients:
        key = ("gcp clients", identity(placement))
        return shared_blocking(key, CONNECTION_SECONDS, lambda: _open(placement))

    clients()  # So that a missing connection is reported now.
    return GcpCloud(placement, clients)


def _open(placement: Gcp) -> Clients:
    conn_id, chain = placement.conn_id, placement.impersonation_chain
    try:
        hook = GoogleBaseHook(conn_id, impersonation_chain=list(chain) if chain else None)
        credentials, project = hook.get_credentials_and_project_id()
    except Exception as error:
        raise BadArgument(
            f"The connection {conn_id!r} gives no Google Cloud credentials: {error}\n"
            "Create or correct it in Airflow, or name another with Gcp(conn_id=...)."
        ) from error
    if not (project := placement.project or project):
        raise BadArgument(
            f"The connection {conn_id!r} names no project. Set one there, or Gcp(project=...)."
        )
    return Clients(credentials, project, hook.extras.get("endpoints") or {})
