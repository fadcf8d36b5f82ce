"""This module chooses the service account that Compute Engine machines run as."""

from __future__ import annotations

import math
from typing import NamedTuple

from google.api_core.exceptions import Forbidden, GoogleAPIError, NotFound

from airflow_skynomad.clouds.calls import shared_blocking
from airflow_skynomad.clouds.gcp.api_errors import ApiDisabled, how_to_enable
from airflow_skynomad.clouds.gcp.clients import Clients, identity
from airflow_skynomad.placements.gcp import MACHINE_ACCOUNT, MACHINE_ACCOUNT_MARK, Gcp

LOOK_UP_SECONDS = 600.0
_SET_UP = "Run `skynomad setup gcp --apply`, or set Gcp(service_account=...)."
_NAME_IT = "Name the account to use with Gcp(service_account=...)."


class MachineAccount(NamedTuple):
    """A `MachineAccount` is the machines' service account, or why they use the default one."""

    email: str | None
    """This is the account's email, or None for the default one, often an Editor of the project."""
    why_default: str = ""
    fix: str = ""


def email_in(project: str) -> str:
    """Return the email of the service account that set-up creates for a project's machines."""
    domain, _, name = project.rpartition(":")
    return f"{MACHINE_ACCOUNT}@{'.'.join(filter(None, [name, domain]))}.iam.gserviceaccount.com"


def machine_account(clients: Clients, placement: Gcp) -> MachineAccount:
    """Return the placement's account, or else the one that set-up made. This call blocks."""
    if placement.service_account:
        return MachineAccount(placement.service_account)
    if placement.buckets:
        return MachineAccount(None, "set-up's account has no rights to buckets=", _NAME_IT)
    email = email_in(clients.project)
    key = ("gcp machine account", identity(placement), email)
    last: dict[str, MachineAccount] = shared_blocking((key, "last answer"), math.inf, dict)
    try:
        last[email] = shared_blocking(key, LOOK_UP_SECONDS, lambda: _look_up(clients, email))
    except (GoogleAPIError, OSError) as error:
        # If the look-up fails, keep using an account that was found before.
        if email not in last or not last[email].email:
            return MachineAccount(None, f"{email} cannot be looked up: {error}", _fix(error))
    return last[email]


def _look_up(clients: Clients, email: str) -> MachineAccount:
    try:
        found = clients.ask("iam", f"projects/{clients.project}/serviceAccounts/{email}")
    except NotFound:
        return MachineAccount(None, f"{email} does not exist", _SET_UP)
    # One that was made by hand may have any rights, so it is used only where it is named.
    if found.get("description") != MACHINE_ACCOUNT_MARK:
        return MachineAccount(None, f"{email} was not made by set-up", _SET_UP)
    return MachineAccount(email)


def _fix(error: Exception) -> str:
    if isinstance(error, ApiDisabled):
        return how_to_enable(error.project, error.service)
    return _SET_UP if isinstance(error, Forbidden) else _NAME_IT
