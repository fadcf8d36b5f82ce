"""This module keeps a job in the cloud account or project that it was submitted to."""

from __future__ import annotations

from airflow_skynomad.clouds.credentials import team_advice
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.placements.base import PublicCloud


class WrongAccount(SkyNomadError):
    """A job's connection now leads to a different account than when the job was submitted."""

    # This may be temporary: if Airflow cannot read `aws_default`, the hook uses the host's
    # identity.
    may_pass = True


def check_account(placement: PublicCloud, found: str, submitted_to: str) -> None:
    """Raise `WrongAccount` unless the account `found` is the one the job was submitted to."""
    if found != submitted_to:
        raise WrongAccount(
            f"The job was submitted to the {placement.account_noun} {submitted_to}, but here the "
            f"connection {placement.conn_id!r} leads to {found}, so nothing is touched. Point it "
            f"at {submitted_to} again, and check that the workers and the triggerers can all read "
            f"it.{team_advice()}"
        )
