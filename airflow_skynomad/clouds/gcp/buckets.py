"""This module finds or creates each region's Cloud Storage bucket, and checks it before use."""

from __future__ import annotations

import contextlib
import re

from google.api_core.exceptions import Conflict, Forbidden, NotFound
from google.cloud.storage import Bucket

from airflow_skynomad.checkpoints.gcs import RETRY
from airflow_skynomad.clouds.calls import shared_blocking
from airflow_skynomad.clouds.gcp.clients import Clients
from airflow_skynomad.clouds.interface import Cause, Refused

_FIX = "Name a bucket of your own with Gcp(buckets={...})."


def project_number(clients: Clients) -> int:
    """Return the number of the clients' project."""

    def look_up() -> int:
        # Cloud Storage's service account has the number in its name, so no other API is needed.
        email = clients.storage.get_service_account_email(retry=RETRY)
        return int(re.findall(r"\d+", email)[0])

    return shared_blocking(("gcp project number", clients.project), 86400.0, look_up)


def default_name(clients: Clients, region: str) -> str:
    return f"skynomad-{project_number(clients)}-{region}"


def find_bucket(clients: Clients, region: str, given: str | None) -> str | None:
    """Return the name of the region's bucket, or None if the default one does not exist yet.

    Raise `Refused` if the bucket is unreadable, or is in another project or region.
    """
    name = given or default_name(clients, region)
    try:
        bucket = clients.storage.get_bucket(name, retry=RETRY)
    except NotFound:
        if not given:
            return None
        raise Refused(
            Cause.INVALID, f"The bucket {name} does not exist. Create it in {region}."
        ) from None
    except Forbidden as error:
        raise Refused(
            Cause.CREDENTIALS,
            f"The bucket {name} cannot be looked up: {error.message}\n"
            f"Grant storage.buckets.get on it, unless it is someone else's. {_FIX}",
        ) from None
    # Names are global and ours can be guessed, so anyone may have taken it first.
    if bucket.project_number != project_number(clients):
        raise Refused(
            Cause.INVALID, f"The bucket {name} is not in the project {clients.project}. {_FIX}"
        )
    if (location := bucket.location.lower()) != region:
        raise Refused(
            Cause.INVALID,
            f"The bucket {name} is in {location}, and must be in {region} alone. {_FIX}",
        )
    return name


def ensure_bucket(clients: Clients, region: str, given: str | None) -> str:
    """Return the name of the region's bucket, and create the default one if it is missing."""
    if name := find_bucket(clients, region, given):
        return name
    bucket = Bucket(clients.storage, default_name(clients, region))
    bucket.iam_configuration.uniform_bucket_level_access_enabled = True
    bucket.iam_configuration.public_access_prevention = "enforced"
    # By default every deleted checkpoint is kept, and billed, for another week.
    bucket.soft_delete_policy.retention_duration_seconds = 0
    bucket.labels = {"skynomad": "bucket"}
    try:
        # If someone else created it first, the check below finds out who.
        with contextlib.suppress(Conflict):
            clients.storage.create_bucket(bucket, location=region, retry=RETRY)
    except Forbidden as error:
        raise Refused(
            Cause.CREDENTIALS,
            f"The bucket {bucket.name} cannot be created: {error.message}\n"
            f"Grant storage.buckets.create. {_FIX}",
        ) from None
    if name := find_bucket(clients, region, given):
        return name
    raise Refused(Cause.INVALID, f"The bucket name {bucket.name} is taken. {_FIX}")
