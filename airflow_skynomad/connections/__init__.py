"""This package connects to the clouds that a job's placements name. Its functions block."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Sequence
from functools import partial

from airflow_skynomad import lanes
from airflow_skynomad.clouds.accounts import WrongAccount, check_account
from airflow_skynomad.clouds.credentials import team_advice
from airflow_skynomad.clouds.interface import ListableCloud
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.placements import Placement
from airflow_skynomad.placements.base import PublicCloud
from airflow_skynomad.placements.kinds import provider_of
from airflow_skynomad.scheduler.job import CONNECTION
from airflow_skynomad.scheduler.storage.buckets import real_world
from airflow_skynomad.scheduler.world import World
from airflow_skynomad.version_compat import connection, variable

Accounts = Sequence[str | None]
"""This lists each placement's AWS account or Google Cloud project, or None if there is none."""


def connect(placements: Sequence[Placement], accounts: Accounts = ()) -> World:
    """Return the clouds and storage for a job's placements.

    A cloud refuses every call while its connection leads to an account other than that in
    `accounts`.
    """
    accounts = accounts or [None] * len(placements)
    ask = partial(lanes.ask, lanes.CREDENTIALS)
    return real_world(list(map(connect_cloud, placements, accounts)), look_up_secret, ask)


def connect_cloud(placement: Placement, account: str | None = None) -> ListableCloud:
    """Return the cloud for one placement, restricted to `account` if that is given."""
    return provider_of(placement.kind).connect(placement, account)


def find_accounts(placements: Sequence[Placement]) -> list[str | None]:
    """Return the account of each placement, or None where it cannot be determined.

    Errors are ignored, because a failing cloud matters only once the job needs it.
    """
    accounts: list[str | None] = [None] * len(placements)
    for index, placement in enumerate(placements):
        with contextlib.suppress(Exception):
            accounts[index] = provider_of(placement.kind).account_of(placement)
    return accounts


def reconnect(
    placements: Sequence[Placement], accounts: Accounts, check_all: bool = False
) -> World:
    """Connect to the clouds of a submitted job. Raise if its home account or bucket is wrong.

    A problem with any other cloud is raised only when that cloud is called, unless `check_all`.
    """
    accounts = accounts or [None] * len(placements)
    for index, (placement, account) in enumerate(zip(placements, accounts, strict=True)):
        try:
            found = provider_of(placement.kind).account_of(placement)
            if account and found and isinstance(placement, PublicCloud):
                check_account(placement, found, account)
        except Exception as error:
            if account and isinstance(error, SkyNomadError) and (index == 0 or check_all):
                raise
    if accounts[0] is None:
        _check_home_bucket(connect_cloud(placements[0]))
    return connect(placements, accounts)


def _check_home_bucket(cloud: ListableCloud) -> None:
    """Raise `WrongAccount` if the home bucket is missing, for a job with no recorded account."""
    home = cloud.regions[0]
    try:
        if cloud.existing_store(home):
            return
    except Exception:  # The scheduling loop gets the same error, and handles it.
        return
    raise WrongAccount(
        f"The job's home bucket in {home.cloud} {home.name} is not to be found from here, so "
        f"nothing is touched. Check that {home.account!r} leads to the same place on the workers "
        "and the triggerers."
    )


def look_up_secret(key: str) -> str | None:
    """Return an Airflow Variable or a connection's field, or None if there is no such thing.

    If Airflow has teams, it raises `BadArgument` instead, since the secret may be hidden from us.
    """
    value = _field(key) if key.startswith(CONNECTION) else variable(key)
    if value is None and (advice := team_advice()):
        raise BadArgument(
            f"secrets= names an Airflow Variable or connection that cannot be read here.{advice}"
        ).unless_an_outage()
    return value


def _field(key: str) -> str | None:
    """Return the field that `connection://ID/FIELD` names, or None if it is absent or empty."""
    conn_id, _, field = key.removeprefix(CONNECTION).partition("/")
    if not (found := connection(conn_id)):
        return None
    if field.startswith("extra/"):
        value = found.extra_dejson.get(field.removeprefix("extra/"))
    else:
        value = found.get_uri() if field == "uri" else getattr(found, field)
    if value is None or value == "":
        return None
    return value if isinstance(value, str) else json.dumps(value)
