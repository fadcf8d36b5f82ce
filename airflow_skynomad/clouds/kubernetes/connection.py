"""Reads a cluster's credentials through the Kubernetes provider's hook."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

from airflow.providers.cncf.kubernetes.hooks.kubernetes import KubernetesHook
from kubernetes.client import Configuration
from kubernetes.config import ConfigException, load_incluster_config

from airflow_skynomad.clouds.calls import shared_blocking
from airflow_skynomad.clouds.credentials import CachedClients, team_advice
from airflow_skynomad.clouds.interface import Cause, Refused
from airflow_skynomad.clouds.kubernetes.api import Api
from airflow_skynomad.clouds.kubernetes.cloud import KubernetesCloud
from airflow_skynomad.placements.kubernetes import Kubernetes
from airflow_skynomad.version_compat import is_missing_connection


def connect(placement: Kubernetes) -> KubernetesCloud:
    """Return the placement's cloud. A broken connection raises only when the cloud is used."""
    return KubernetesCloud(placement, api_of(placement.conn_id))


def api_of(conn_id: str) -> Callable[[], Api]:
    """Return a function that gives the connection's current client, which all jobs share."""
    cached: CachedClients[Api] = shared_blocking(
        ("kubernetes connection", conn_id),
        math.inf,
        lambda: CachedClients(conn_id, lambda: _read(conn_id)),
    )
    with contextlib.suppress(Exception):  # `cached.get` raises it again.
        cached.wait()
    return cached.get


def _read(conn_id: str) -> Api:
    # Without a configuration of its own, the hook would use one that the whole process shares,
    # and two connections could then get each other's cluster.
    configuration = Configuration()
    hook = KubernetesHook(conn_id, client_configuration=configuration)
    try:
        hook.get_conn()
    except Exception as error:
        if not (is_missing_connection(error) or isinstance(error, ConfigException)):
            raise
        raise Refused(
            Cause.CREDENTIALS,
            f"The connection {conn_id!r} leads to no cluster ({error}). Create or correct it in "
            f"Airflow, with the type kubernetes.{team_advice()}",
        ).unless_an_outage() from error
    # The hook applies these two settings to the shared configuration only.
    if hook.is_in_cluster:
        load_incluster_config(configuration)
    if any(
        name.endswith("disable_verify_ssl") and str(value).lower() == "true"
        for name, value in hook.conn_extras.items()
    ):
        configuration.verify_ssl = False
    return Api(configuration)
