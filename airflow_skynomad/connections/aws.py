"""AWS credentials, by way of the Amazon provider's hook."""

from __future__ import annotations

import logging
import math
from functools import partial

from airflow.providers.amazon.aws.hooks.base_aws import AwsBaseHook

from airflow_skynomad.clouds.aws.account import Account, Clients
from airflow_skynomad.clouds.aws.cloud import AwsCloud
from airflow_skynomad.clouds.calls import shared_blocking
from airflow_skynomad.clouds.interface import Cause, Refused
from airflow_skynomad.connections.grace import Grace
from airflow_skynomad.placements.aws import Aws

log = logging.getLogger(__name__)

REREAD_SECONDS = 120.0


def connect(placement: Aws) -> AwsCloud:
    conn_id = placement.conn_id
    connection = shared_blocking(("aws connection", conn_id), math.inf, lambda: _Reader(conn_id))
    read = partial(connection.read, placement.regions[0])
    clients = partial(shared_blocking, ("aws clients", conn_id), REREAD_SECONDS, read)
    return AwsCloud(placement, Account(conn_id, clients))


class _Reader:
    """Keeps a connection's clients for as long as its settings stay the same."""

    def __init__(self, conn_id: str) -> None:
        self._conn_id = conn_id
        self._settings: object = None
        self._clients: Clients | None = None
        self._grace = Grace()

    def read(self, region: str) -> Clients:
        hook = AwsBaseHook(aws_conn_id=self._conn_id, client_type="ec2")
        try:
            found = hook.conn_config
        except Exception as error:
            if self._clients is None:
                raise
            # An outage of the secrets backend must not keep us from ending a machine.
            log.warning("Could not read the connection %r again: %s", self._conn_id, error)
            return self._clients
        # The hook would go on with the host's own credentials, which may be another account's.
        if not found and (self._settings or self._conn_id != hook.default_conn_name):
            if self._clients and self._grace.lasts:
                log.warning("Could not find the connection %r again", self._conn_id)
                return self._clients
            raise Refused(
                Cause.CREDENTIALS,
                f"There is no Airflow connection {self._conn_id!r}. Create one of type aws.",
            ).unless_an_outage()
        settings = (found.login, found.password, found.extra_config) if found else None
        if self._clients is None or settings != self._settings:
            session = hook.get_session(region_name=hook.region_name or region)
            self._clients = Clients(
                session, hook.config, hook.verify, found.get_service_endpoint_url
            )
            self._settings = settings
        self._grace.renew()
        return self._clients
