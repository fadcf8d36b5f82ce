"""Implements `Store` on Amazon S3."""

from __future__ import annotations

import contextlib
import itertools
import logging
import os
import re
import time
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import boto3
from boto3.s3.transfer import TransferConfig
from botocore.config import Config
from botocore.exceptions import ClientError

from airflow_skynomad.checkpoints.parallel import SLOTS, WORKERS, for_each
from airflow_skynomad.checkpoints.store import (
    CannotCopy,
    Conflict,
    Entry,
    Missing,
    Store,
    Versioned,
)

DELETE_BATCH = 1000
COPY_PART_BYTES = 512 * 2**20
MAX_PARTS = 10_000
RACE_PAUSES = (0.05, 0.2, 0.5, 1.0)

_ABSENT = ("NoSuchKey", "404")
# The native transfer client, which boto3 picks on large GPU machines, buffers gigabytes.
_TRANSFER = TransferConfig(
    multipart_threshold=32 * 2**20,
    multipart_chunksize=16 * 2**20,
    max_concurrency=WORKERS,
    preferred_transfer_client="classic",
)

# At DEBUG, botocore logs a signature and what it signs, which together make up the URL.
_is_signing = ContextVar("is_signing", default=False)
logging.getLogger("botocore.auth").addFilter(lambda _: not _is_signing.get())


def client_config(endpoint_url: str | None = None) -> Config:
    """Return the botocore configuration for the client of an `S3Store`."""
    is_aws = not (endpoint_url or {"AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"} & os.environ.keys())
    return Config(
        signature_version="s3v4",
        max_pool_connections=SLOTS + WORKERS * WORKERS,
        connect_timeout=10,
        retries={"mode": "standard", "total_max_attempts": 5},
        # TLS protects the transfer and the manifest has each blob's checksum, so skip S3's own.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
        s3={
            "payload_signing_enabled": False,
            # Otherwise a signed URL names the global endpoint, which newer regions do not serve.
            "addressing_style": "virtual" if is_aws else "auto",
            "us_east_1_regional_endpoint": "regional",
        },
    )


def open_s3(url: str) -> S3Store:
    """Open an S3 store with the machine's own identity."""
    session = boto3.Session()
    client = session.client("s3", config=client_config())
    region = bucket_region(client, split_url(url)[0])
    if region != client.meta.region_name:
        client = session.client("s3", region, config=client_config())
    return S3Store(client, url)


def split_url(url: str) -> tuple[str, str]:
    """Return an S3 URL's bucket, and its prefix, which is empty or ends with `/`."""
    bucket, _, path = url.removeprefix("s3://").rstrip("/").partition("/")
    return bucket, f"{path}/" if path else ""


def bucket_region(client: Any, bucket: str) -> str:
    """Return a bucket's region. S3 reveals it even to a caller who may not list the bucket."""
    try:
        response = client.head_bucket(Bucket=bucket)
    except ClientError as error:
        response = error.response
        if "x-amz-bucket-region" not in response["ResponseMetadata"]["HTTPHeaders"]:
            raise
    headers = response["ResponseMetadata"]["HTTPHeaders"]
    return str(headers.get("x-amz-bucket-region", client.meta.region_name))


def error_code(error: BaseException) -> str:
    """Return AWS's code for an error, or an empty string if the error is not an answer from AWS."""
    if isinstance(error, ClientError):
        return str(error.response.get("Error", {}).get("Code", ""))
    return ""


class S3Store:
    """An `S3Store` is a `Store` in an S3 bucket.

    With an `owner`, S3 refuses every request unless that account owns the bucket.
    """

    def __init__(self, client: Any, url: str, owner: str | None = None) -> None:
        self.url = url.rstrip("/")
        self._client = client
        self._bucket, self._prefix = split_url(url)
        self._account = owner
        client.meta.events.register("before-call.s3.CopyObject", _exclude_annotations, __name__)
        client.meta.events.register(
            "before-parse.s3.ListObjectsV2", _drop_times, f"{__name__}.list"
        )
        self._owner = {"ExpectedBucketOwner": owner} if owner else {}

    def get(self, key: str) -> bytes:
        found = self.read(key)
        if found is None:
            raise Missing(key)
        return found.data

    def put(self, key: str, data: bytes) -> None:
        self._client.put_object(**self._at(key), Body=data)

    def read(self, key: str) -> Versioned | None:
        with contextlib.suppress(Missing), _present(key):
            response = self._client.get_object(**self._at(key))
            with contextlib.closing(response["Body"]) as body:
                return Versioned(body.read(), response["ETag"])
        return None

    def swap(self, key: str, data: bytes, version: str | None) -> str:
        condition = {"IfNoneMatch": "*"} if version is None else {"IfMatch": version}
        pauses = iter(RACE_PAUSES)
        while True:
            try:
                return str(self._client.put_object(**self._at(key), Body=data, **condition)["ETag"])
            except ClientError as error:
                if error_code(error) in ("PreconditionFailed", "NoSuchKey"):
                    raise Conflict(key) from None
                # A 409 says only that two writes overlapped, not which of them won.
                pause = next(pauses, None)
                if error_code(error) != "ConditionalRequestConflict" or pause is None:
                    raise
            time.sleep(pause)

    def size(self, key: str) -> int | None:
        with contextlib.suppress(Missing), _present(key):
            return int(self._client.head_object(**self._at(key))["ContentLength"])
        return None

    def list(self, prefix: str) -> Iterator[Entry]:
        pages = self._client.get_paginator("list_objects_v2").paginate(
            Bucket=self._bucket, Prefix=self._prefix + prefix, **self._owner
        )
        for page in pages:
            for item in page.get("Contents", ()):
                checksum = f"etag:{item['ETag']}" if "ETag" in item else ""
                yield Entry(item["Key"][len(self._prefix) :], item["Size"], checksum)

    def folders(self, prefix: str) -> Iterator[str]:
        top = self._prefix + prefix
        pages = self._client.get_paginator("list_objects_v2").paginate(
            Bucket=self._bucket, Prefix=top, Delimiter="/", **self._owner
        )
        for page in pages:
            for item in page.get("CommonPrefixes", ()):
                yield item["Prefix"][len(top) : -1]

    def delete(self, keys: Iterable[str]) -> None:
        objects = ({"Key": self._prefix + key} for key in keys)
        while batch := [*itertools.islice(objects, DELETE_BATCH)]:
            response = self._client.delete_objects(
                Bucket=self._bucket, Delete={"Objects": batch, "Quiet": True}, **self._owner
            )
            # The request succeeds even when every key fails.
            if failed := [e for e in response.get("Errors", ()) if e["Code"] not in _ABSENT]:
                raise OSError(
                    f"could not delete {len(failed)} of {len(batch)} objects, among them "
                    f"s3://{self._bucket}/{failed[0]['Key']}: {failed[0]['Code']}"
                )

    def purge(self, key: str) -> None:
        at = self._at(key)
        with contextlib.suppress(Missing), _present(key):
            if "VersionId" not in self._client.head_object(**at):
                return self.delete([key])
            listing = self._client.list_object_versions(
                Bucket=self._bucket, Prefix=at["Key"], **self._owner
            )
            for version in listing.get("Versions", ()):
                if version["Key"] == at["Key"]:
                    self._client.delete_object(**at, VersionId=version["VersionId"])

    def upload(self, path: Path, key: str) -> None:
        self._client.upload_file(
            str(path), self._bucket, self._prefix + key, dict(self._owner), Config=_TRANSFER
        )

    def download(self, key: str, path: Path) -> None:
        with _present(key):
            self._client.download_file(
                self._bucket, self._prefix + key, str(path), dict(self._owner), Config=_TRANSFER
            )

    def copy_from(self, source: Store, source_key: str, key: str) -> None:
        if not isinstance(source, S3Store):
            raise TypeError(f"S3 cannot copy from {source.url}")
        with _present(source_key), _copyable():
            try:
                # Copying a user's tags would take two more permissions.
                self._client.copy_object(
                    **self._at(key), **source._as_source(source_key), TaggingDirective="REPLACE"
                )
            except ClientError as error:
                # Asking for the size first would double the requests of every small copy.
                if error_code(error) not in ("InvalidRequest", "EntityTooLarge"):
                    raise
                self._copy_in_parts(source, source_key, key)

    def signed_url(self, key: str, seconds: int) -> str:
        where = {"Bucket": self._bucket, "Key": self._prefix + key}
        before = _is_signing.set(True)
        try:
            return str(self._client.generate_presigned_url("get_object", where, seconds))
        finally:
            _is_signing.reset(before)

    def signs_locally(self) -> bool:
        return True

    def _at(self, key: str) -> dict[str, str]:
        return {"Bucket": self._bucket, "Key": self._prefix + key, **self._owner}

    def _as_source(self, key: str) -> dict[str, Any]:
        owner = {"ExpectedSourceBucketOwner": self._account} if self._account else {}
        return {"CopySource": {"Bucket": self._bucket, "Key": self._prefix + key}, **owner}

    def _copy_in_parts(self, source: S3Store, source_key: str, key: str) -> None:
        head = source._client.head_object(**source._at(source_key))
        size = head["ContentLength"]
        part_bytes = max(COPY_PART_BYTES, -(-size // MAX_PARTS))
        upload = self._at(key)
        upload["UploadId"] = self._client.create_multipart_upload(**upload)["UploadId"]
        etags: dict[int, str] = {}

        def copy_part(start: int) -> None:
            number = start // part_bytes + 1
            etags[number] = self._client.upload_part_copy(
                **upload,
                **source._as_source(source_key),
                PartNumber=number,
                CopySourceIfMatch=head["ETag"],
                CopySourceRange=f"bytes={start}-{min(start + part_bytes, size) - 1}",
            )["CopyPartResult"]["ETag"]

        try:
            for_each(copy_part, range(0, size, part_bytes))
            parts = [{"PartNumber": n, "ETag": etag} for n, etag in sorted(etags.items())]
            self._client.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
        except BaseException:
            with contextlib.suppress(Exception):
                self._client.abort_multipart_upload(**upload)
            raise


def _drop_times(response_dict: dict[str, Any], **_: object) -> None:
    """Drop the times from S3's list of objects, since parsing them would triple its cost."""
    response_dict["body"] = re.sub(
        b"<LastModified>[^<]*</LastModified>", b"", response_dict["body"]
    )


def _exclude_annotations(params: dict[str, Any], **_: object) -> None:
    """Tell S3 not to copy an object's annotations, which would take two more permissions.

    It sets a header, since older SDKs lack the argument.
    """
    params["headers"]["x-amz-object-annotation-directive"] = "EXCLUDE"


@contextlib.contextmanager
def _present(key: str) -> Iterator[None]:
    try:
        yield
    except ClientError as error:
        if error_code(error) in _ABSENT:
            raise Missing(key) from None
        raise


@contextlib.contextmanager
def _copyable() -> Iterator[None]:
    """Raise `CannotCopy` if a VPC endpoint refuses a copy, as it does for any across regions."""
    try:
        yield
    except ClientError as error:
        if "vpc endpoints do not support" in str(error).lower():
            raise CannotCopy(str(error)) from error
        raise
