"""Implements `Store` on Google Cloud Storage."""

from __future__ import annotations

import contextlib
import functools
import io
import itertools
import os
from collections.abc import Iterable, Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import google.auth
from google.api_core.exceptions import GoogleAPICallError, NotFound, PreconditionFailed
from google.auth.credentials import AnonymousCredentials, Credentials, Signing
from google.auth.transport.requests import AuthorizedSession, Request
from google.cloud.storage import Blob, Client, __version__
from google.cloud.storage.retry import DEFAULT_RETRY
from google.oauth2 import service_account
from requests import Session
from requests.adapters import HTTPAdapter

from airflow_skynomad.checkpoints.parallel import SLOTS, for_each
from airflow_skynomad.checkpoints.store import Conflict, Entry, Missing, Store, Versioned

CONNECTIONS = SLOTS + 64
CHUNK_BYTES = 16 * 2**20
BATCH = 100
"""The most calls that one batch request may hold."""
RETRY = DEFAULT_RETRY.with_delay(initial=1.0, maximum=4.0).with_timeout(60.0)
"""An object allows one write a second and answers 429 to more, so retries pause about that long."""
_BINARY = "application/octet-stream"

_SDK = tuple(int(number) for number in __version__.split(".")[:2])
# Before 3.0 the SDK checks an upload only if told to.
_UPLOAD = {"retry": RETRY, "checksum": "auto" if _SDK >= (3, 0) else "md5"}
# Only for speed: without it a body arrives 8 KB at a time.
_AT_ONCE = {"single_shot_download": True} if _SDK >= (3, 2) else {}


class CannotSign(Exception):
    """The credentials cannot sign URLs, because they are not a service account's."""


def pooled_session(credentials: Credentials, connections: int = CONNECTIONS) -> AuthorizedSession:
    # When a token expires, every thread that notices asks for a new one.
    for_tokens = Session()
    keep_connections(for_tokens, connections, retries=3)
    session = AuthorizedSession(credentials, auth_request=Request(for_tokens))
    keep_connections(session, connections)
    return session


def keep_connections(session: Session, connections: int, retries: int = 0) -> None:
    """Enlarge a session's connection pool.

    Beyond the default of 10, each call opens a new connection and logs a warning.
    """
    for scheme in ("http://", "https://"):
        session.mount(scheme, HTTPAdapter(pool_maxsize=connections, max_retries=retries))


def open_gcs(url: str) -> GcsStore:
    """Open a Cloud Storage store with the machine's own identity."""
    return GcsStore(_own_client(os.environ.get("STORAGE_EMULATOR_HOST")), url)


@functools.cache
def _own_client(emulator: str | None) -> Client:
    credentials = AnonymousCredentials() if emulator else google.auth.default(Client.SCOPE)[0]
    return Client(project=None, credentials=credentials, _http=pooled_session(credentials))


class GcsStore:
    """A `GcsStore` is a `Store` in a Cloud Storage bucket. `signer` signs its URLs."""

    def __init__(self, client: Client, url: str, signer: Credentials | None = None) -> None:
        self.url = url.rstrip("/")
        bucket, _, self._prefix = f"{self.url}/".removeprefix("gs://").partition("/")
        self._client = client
        self._bucket = client.bucket(bucket)
        self._signer = signer

    def get(self, key: str) -> bytes:
        return self._fetch(key)[0]

    def put(self, key: str, data: bytes) -> None:
        self._blob(key).upload_from_string(data, _BINARY, **_UPLOAD)

    def read(self, key: str) -> Versioned | None:
        try:
            data, blob = self._fetch(key)
        except Missing:
            return None
        return Versioned(data, str(blob.generation))

    def swap(self, key: str, data: bytes, version: str | None) -> str:
        blob, generation = self._blob(key), int(version or 0)
        try:
            blob.upload_from_string(data, _BINARY, if_generation_match=generation, **_UPLOAD)
        except PreconditionFailed:
            raise Conflict(key) from None
        return str(blob.generation)

    def size(self, key: str) -> int | None:
        blob = self._bucket.get_blob(self._prefix + key, retry=RETRY)
        return None if blob is None else int(blob.size or 0)

    def list(self, prefix: str) -> Iterator[Entry]:
        for blob in self._client.list_blobs(
            self._bucket,
            prefix=self._prefix + prefix,
            fields="items(name,size,crc32c),nextPageToken",
            retry=RETRY,
        ):
            key = blob.name.removeprefix(self._prefix)
            yield Entry(key, int(blob.size or 0), f"crc32c:{blob.crc32c}" if blob.crc32c else "")

    def folders(self, prefix: str) -> Iterator[str]:
        top = self._prefix + prefix
        found = self._client.list_blobs(
            self._bucket, prefix=top, delimiter="/", fields="prefixes,nextPageToken", retry=RETRY
        )
        for page in found.pages:
            for folder in page.prefixes:
                yield folder[len(top) : -1]

    def delete(self, keys: Iterable[str]) -> None:
        remaining = iter(keys)
        for_each(self._delete_batch, iter(lambda: tuple(itertools.islice(remaining, BATCH)), ()))

    def purge(self, key: str) -> None:
        name = self._prefix + key
        for blob in self._client.list_blobs(self._bucket, prefix=name, versions=True, retry=RETRY):
            if blob.name == name:
                with contextlib.suppress(NotFound):
                    self._bucket.delete_blob(name, generation=blob.generation, retry=RETRY)

    def upload(self, path: Path, key: str) -> None:
        blob = self._blob(key)
        blob.chunk_size = CHUNK_BYTES
        blob.upload_from_filename(str(path), content_type=_BINARY, **_UPLOAD)

    def download(self, key: str, path: Path) -> None:
        try:
            self._blob(key).download_to_filename(str(path), raw_download=True, retry=RETRY)
        except NotFound:
            path.unlink(missing_ok=True)  # Before 3.0 the SDK leaves an empty file.
            raise Missing(key) from None

    def copy_from(self, source: Store, source_key: str, key: str) -> None:
        if not isinstance(source, GcsStore):
            raise TypeError(f"Cloud Storage cannot copy from {source.url}")
        original, copy = source._blob(source_key), self._blob(key)
        try:
            token, _, _ = copy.rewrite(original, retry=RETRY)
            while token:
                token, _, _ = self._blob(key).rewrite(original, token=token, retry=RETRY)
        except NotFound:
            raise Missing(source_key) from None

    def signed_url(self, key: str, seconds: int) -> str:
        url: str = self._blob(key).generate_signed_url(
            version="v4", expiration=timedelta(seconds=seconds), **self._signing()
        )
        return url

    def signs_locally(self) -> bool:
        """Return whether the signer has a private key. Otherwise each signature is an IAM call."""
        return isinstance(self._signer, service_account.Credentials)

    def _signing(self) -> dict[str, Any]:
        signer = self._signer
        if isinstance(signer, Signing):
            return {"credentials": signer}
        if signer is None or not getattr(signer, "service_account_email", None):
            raise CannotSign(
                "Only a service account can sign the URLs by which data leaves Google Cloud. "
                "Give the connection one, or set Gcp(impersonation_chain=...)."
            )
        # With no private key, IAM's signBlob signs. A refresh also turns "default" into an email.
        if not signer.valid:
            signer.refresh(Request())
        email = getattr(signer, "service_account_email", None)
        return {"credentials": signer, "service_account_email": email, "access_token": signer.token}

    def _blob(self, key: str) -> Blob:
        return self._bucket.blob(self._prefix + key)

    def _fetch(self, key: str) -> tuple[bytes, Blob]:
        blob, body = self._blob(key), _Body()
        try:
            # Raw, or an object that is stored gzipped would not have its listed size.
            blob.download_to_file(body, raw_download=True, retry=RETRY, **_AT_ONCE)
        except NotFound:
            raise Missing(key) from None
        return b"".join(body.parts), blob

    def _delete_batch(self, keys: tuple[str, ...]) -> None:
        if len(keys) > 2:
            # A batch has no retries and reports only one error, so on any error the keys are
            # deleted one by one. That includes an answer that the SDK cannot parse, as emulators
            # give.
            with contextlib.suppress(GoogleAPICallError, OSError, ValueError):
                with self._client.batch():
                    for key in keys:
                        self._blob(key).delete()
                return
        for key in keys:
            with contextlib.suppress(NotFound):
                self._blob(key).delete(retry=RETRY)


class _Body(io.RawIOBase):
    """A `_Body` collects a download's chunks without copying them, as `BytesIO` would."""

    def __init__(self) -> None:
        self.parts: list[bytes] = []

    def write(self, data: Any) -> int:
        self.parts.append(data)
        return len(data)

    def seek(self, offset: int, whence: int = 0) -> int:
        """Discard what was written. The SDK seeks only to restart a download."""
        self.parts.clear()
        return 0
