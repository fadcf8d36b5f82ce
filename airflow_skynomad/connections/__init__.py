"""From the placements that a user wrote to clouds that are ready to call. Every call blocks."""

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
"""Each placement's AWS account or Google Cloud project, where it has one and that is known."""


def connect(placements: Sequence[Placement], accounts: Accounts = ()) -> World:
    """Its clouds refuse every call while a connection leads elsewhere than to `accounts`."""
    accounts = accounts or [None] * len(placements)
    ask = partial(lanes.ask, lanes.CREDENTIALS)
    return real_world(list(map(connect_cloud, placements, accounts)), look_up_secret, ask)


def connect_cloud(placement: Placement, account: str | None = None) -> ListableCloud:
    return provider_of(placement.kind).connect(placement, account)


def find_accounts(placements: Sequence[Placement]) -> list[str | None]:
    """A cloud that is in trouble is none of a job's concern until the job needs it."""
    accounts: list[str | None] = [None] * len(placements)
    for index, placement in enumerate(placements):
        with contextlib.suppress(Exception):
            accounts[index] = provider_of(placement.kind).account_of(placement)
    return accounts


def reconnect(
    placements: Sequence[Placement], accounts: Accounts, check_all: bool = False
) -> World:
    """As `connect`, for a job that has been submitted. Raises if it is not to be found here.

    Trouble with another cloud than its home is met at each call to it, unless `check_all`.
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
    """Where the account is not on record, as for a job of the first release."""
    home = cloud.regions[0]
    try:
        if cloud.existing_store(home):
            return
    except Exception:  # The driver meets it too, and knows what to make of it.
        return
    raise WrongAccount(
        f"The job's home bucket in {home.cloud} {home.name} is not to be found from here, so "
        f"nothing is touched. Check that {home.account!r} leads to the same place on the workers "
        "and the triggerers."
    )


def look_up_secret(key: str) -> str | None:
    """Return an Airflow Variable or a connection's field, or None if there is no such thing."""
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
