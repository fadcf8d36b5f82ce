"""This module reads AWS credentials from an Airflow connection, through the Amazon provider."""

from __future__ import annotations

import contextlib
import math

from airflow.providers.amazon.aws.hooks.base_aws import AwsBaseHook

from airflow_skynomad.clouds.accounts import check_account
from airflow_skynomad.clouds.aws.account import Account, Clients
from airflow_skynomad.clouds.aws.cloud import AwsCloud
from airflow_skynomad.clouds.aws.errors import cause_of, explain
from airflow_skynomad.clouds.calls import shared_blocking
from airflow_skynomad.clouds.credentials import CachedClients, team_advice
from airflow_skynomad.clouds.interface import Cause, Refused
from airflow_skynomad.placements.aws import Aws


def connect(placement: Aws, submitted_to: str | None = None) -> AwsCloud:
    """Return the placement's cloud. With `submitted_to`, its calls fail in any other account."""
    conn_id, cached = placement.conn_id, _cached(placement)

    def clients() -> Clients:
        found = cached.get()
        if submitted_to:
            check_account(placement, _account_id(placement, found), submitted_to)
        return found

    if not submitted_to:
        with contextlib.suppress(Exception):  # The first call to AWS will report the error.
            cached.wait()
    return AwsCloud(placement, Account(conn_id, clients, submitted_to))


def account_of(placement: Aws) -> str:
    """Return the ID of the AWS account that the placement's connection leads to."""
    # Read afresh, since a failed read may have cached clients with the host's own identity.
    return _account_id(placement, _cached(placement).wait(afresh=True))


def _account_id(placement: Aws, clients: Clients) -> str:
    *others, last = placement.regions
    # Try each region, so that one region's outage does not block the account.
    for region in others:
        with contextlib.suppress(Exception):
            return clients.account_id(region)
    try:
        return clients.account_id(last)
    except Exception as error:
        if (cause := cause_of(error)) is None:
            raise
        raise Refused(
            cause,
            f"AWS does not accept the connection {placement.conn_id!r}: {explain(error)}"
            f"{team_advice()}",
        ).unless_an_outage() from error


def _cached(placement: Aws) -> CachedClients[Clients]:
    conn_id = placement.conn_id
    read = _Reader(conn_id, placement.regions[0]).read
    return shared_blocking(
        ("aws connection", conn_id), math.inf, lambda: CachedClients(conn_id, read)
    )


class _Reader:
    """This class reads a connection, and makes new clients only when its settings have changed."""

    def __init__(self, conn_id: str, region: str) -> None:
        self._conn_id, self._region = conn_id, region
        self._settings: object = None
        self._clients: Clients | None = None

    def read(self) -> Clients:
        hook = AwsBaseHook(aws_conn_id=self._conn_id, client_type="ec2")
        found = hook.conn_config
        # The hook would go on with the host's own credentials, which may be another account's.
        if not found and (self._settings or self._conn_id != hook.default_conn_name):
            raise Refused(
                Cause.CREDENTIALS,
                f"There is no Airflow connection {self._conn_id!r}. Create one of type aws."
                f"{team_advice()}",
            ).unless_an_outage()
        settings = (found.login, found.password, found.extra_config) if found else None
        if self._clients is None or settings != self._settings:
            session = hook.get_session(region_name=hook.region_name or self._region)
            self._clients = Clients(
                session, hook.config, hook.verify, found.get_service_endpoint_url
            )
            self._settings = settings
        return self._clients
