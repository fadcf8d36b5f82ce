"""This module creates and checks each region's S3 bucket, and locates URLs. Every call blocks."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import tenacity
from botocore.exceptions import ClientError

from airflow_skynomad.checkpoints.s3 import S3Store, bucket_region, error_code, split_url
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.aws.errors import GRANT, cause_of, explain, reason
from airflow_skynomad.clouds.calls import shared_blocking
from airflow_skynomad.clouds.finding import Health, Verdict
from airflow_skynomad.clouds.interface import Cause, Refused
from airflow_skynomad.errors import BadArgument

log = logging.getLogger(__name__)

CACHE_SECONDS = 3600.0
_RACES = ("OperationAborted", "BucketAlreadyOwnedByYou", "NoSuchBucket")
"""These errors mean that another process is creating the bucket, or that it is not visible yet."""

_BLOCKS = ("BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets")
# A machine that is preempted during an upload leaves parts, which are billed and never listed.
_ABORT_UPLOADS = {
    "ID": "abort-unfinished-uploads",
    "Status": "Enabled",
    "Filter": {"Prefix": ""},
    "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1},
    # If an organisation's policy turns versioning on, deleted checkpoints would otherwise stay.
    "NoncurrentVersionExpiration": {"NoncurrentDays": 1},
}


def default_name(owner: str, region: str) -> str:
    return f"skynomad-{owner}-{region}"


def regional_store(account: Account, region: str, named: str | None) -> S3Store:
    """Return the user's `named` bucket, or else our default one, which is created if need be."""
    try:
        s3, owner = account.client("s3", region), account.clients().account_id(region)
        name = named or default_name(owner, region)
        prepare = check_users_bucket if named else _ensure
        key = ("aws bucket", account.conn_id, owner, region, name)
        shared_blocking(key, CACHE_SECONDS, lambda: prepare(s3, owner, region, name))
    except Exception as error:
        if (cause := cause_of(error)) is None:
            raise
        raise Refused(cause, f"No bucket in aws {region}: {explain(error)}") from error
    return S3Store(s3, f"s3://{name}", owner)


def existing_store(account: Account, region: str, named: str | None) -> S3Store | None:
    """Return the region's bucket without creating it, or None if the default one is missing."""
    s3, owner = account.client("s3", region), account.clients().account_id(region)
    if named:
        check_users_bucket(s3, owner, region, named)
    elif not exists(s3, owner, region, default_name(owner, region)):
        return None
    return S3Store(s3, f"s3://{named or default_name(owner, region)}", owner)


def region_of(account: Account, url: str, nearby: str) -> str:
    """Return the region of an S3 URL's bucket, asking through the region `nearby`."""
    bucket, _ = split_url(url)

    def look_up() -> str:
        try:
            return bucket_region(account.client("s3", nearby), bucket)
        except Exception as error:
            if error_code(error) in ("404", "NoSuchBucket"):
                raise BadArgument(f"{url}: there is no bucket {bucket!r}. Check the URL.") from None
            if cause_of(error):
                raise BadArgument(f"{url} cannot be opened: {explain(error)}") from error
            raise

    return shared_blocking(("aws bucket region", account.conn_id, bucket), CACHE_SECONDS, look_up)


def exists(s3: Any, owner: str, region: str, name: str) -> bool:
    """Return whether a bucket exists. Raise `Refused` if its owner or its region is wrong."""
    try:
        answer = s3.head_bucket(Bucket=name, ExpectedBucketOwner=owner)
    except ClientError as error:
        if error_code(error) in ("404", "NoSuchBucket"):
            return False
        if error_code(error) not in ("403", "AccessDenied"):
            raise
        raise Refused(
            Cause.CREDENTIALS,
            f"s3://{name} is not a bucket of account {owner}, or the connection may not list it. "
            f"{GRANT} If the bucket is someone else's, name one of your own in buckets=.",
        ) from None
    actual = answer["ResponseMetadata"]["HTTPHeaders"].get("x-amz-bucket-region", region)
    if actual != region:
        raise Refused(
            Cause.INVALID, f"s3://{name} is in {actual}. Name a bucket of {region} in buckets=."
        )
    return True


def check_users_bucket(s3: Any, owner: str, region: str, name: str) -> None:
    """Raise `Refused` unless the bucket exists in this account and region."""
    if not exists(s3, owner, region, name):
        raise Refused(
            Cause.INVALID, f"s3://{name} does not exist. Create it, or leave it out of buckets=."
        )


@tenacity.retry(
    retry=tenacity.retry_if_exception(lambda error: error_code(error) in _RACES),
    wait=tenacity.wait_exponential(0.5),
    stop=tenacity.stop_after_attempt(5),
    reraise=True,
)
def _ensure(s3: Any, owner: str, region: str, name: str) -> None:
    if not exists(s3, owner, region, name):
        where = {"CreateBucketConfiguration": {"LocationConstraint": region}}
        s3.create_bucket(Bucket=name, **({} if region == "us-east-1" else where))
    bucket = {"Bucket": name, "ExpectedBucketOwner": owner}
    # The lifecycle rule is written last, so any rule means that set-up is done. Users' rules stay.
    try:
        s3.get_bucket_lifecycle_configuration(**bucket)
    except ClientError as error:
        if error_code(error) == "AccessDenied":
            return
        if error_code(error) != "NoSuchLifecycleConfiguration":
            raise
        with _unless_denied(name, "S3 blocks public access to a new bucket anyway."):
            blocks = dict.fromkeys(_BLOCKS, True)
            s3.put_public_access_block(**bucket, PublicAccessBlockConfiguration=blocks)
        with _unless_denied(name, "Uploads that a preemption cuts short will stay, and be billed."):
            rules = {"Rules": [_ABORT_UPLOADS]}
            s3.put_bucket_lifecycle_configuration(**bucket, LifecycleConfiguration=rules)


@contextlib.contextmanager
def _unless_denied(name: str, consequence: str) -> Iterator[None]:
    """Turn AccessDenied into a warning, since an organisation may lock bucket settings."""
    try:
        yield
    except ClientError as error:
        if error_code(error) != "AccessDenied":
            raise
        log.warning("%s was denied on s3://%s. %s", error.operation_name, name, consequence)


def versioning_faults(s3: Any, name: str) -> Iterator[Verdict]:
    """Yield warnings if the bucket's versioning would keep deleted checkpoints or secrets."""
    try:
        if "Status" not in s3.get_bucket_versioning(Bucket=name):
            return
    except ClientError as error:
        yield Health.WARNING, f"Could not tell if s3://{name} is versioned: {reason(error)}", GRANT
        return
    rules = []
    with contextlib.suppress(ClientError):
        rules = s3.get_bucket_lifecycle_configuration(Bucket=name)["Rules"]
    if not any("NoncurrentVersionExpiration" in r and r["Status"] == "Enabled" for r in rules):
        yield (
            Health.WARNING,
            f"s3://{name} is versioned, so every deleted checkpoint stays and is billed.",
            "Add a lifecycle rule that expires noncurrent versions after a day.",
        )
    try:
        s3.list_object_versions(Bucket=name, Prefix="jobs/", MaxKeys=1)
    except ClientError as error:
        detail = f"s3://{name} is versioned, and secrets would stay in it: {reason(error)}"
        yield Health.WARNING, detail, GRANT
