"""This module downloads objects through signed URLs, which the driver renews before they expire."""

from __future__ import annotations

import http.client
import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from airflow_skynomad.agent.prepare.connections import Connections
from airflow_skynomad.agent.protocol import Source

RENEW_GAP_SECONDS = 0.5
_CHUNK_BYTES = 2**18
_TRY_AGAIN = (408, 429)


class DownloadFailed(Exception):
    """A download failed. The message names the object's key, and never its secret URL."""

    def __init__(self, key: str, why: str) -> None:
        super().__init__(f"{key} {why}")
        self.key = key


class Absent(DownloadFailed):
    """The object is missing or has changed since it was listed, so a retry cannot help."""


class _Interrupted(Exception):
    def __init__(self, why: str, *, is_refusal: bool = False) -> None:
        super().__init__(why)
        self.is_refusal = is_refusal


class SignedUrls:
    """This downloads listed objects through their signed URLs, with retries, from any thread.

    `read_again` returns the list with the driver's newest URLs. A download fails after `patience`
    seconds without progress, or after `refusal_patience` seconds if the server refuses it.
    """

    def __init__(
        self,
        connections: Connections,
        sources: Iterable[Source],
        read_again: Callable[[], Iterable[Source]],
        patience: float,
        refusal_patience: float = math.inf,
    ) -> None:
        self._connections = connections
        self._urls = {source.key: source.url for source in sources}
        self._read_again = read_again
        self._patience, self._refusal_patience = patience, min(patience, refusal_patience)
        self._lock = threading.Lock()
        self._renewed_at = -math.inf

    def download(self, source: Source, descriptor: int, start: int, stop: int) -> None:
        """Write a range of the object's bytes to the same offsets of an open file."""
        moved_at, pause = time.monotonic(), 0.05
        while True:
            try:
                for chunk in self._chunks(source, start, stop):
                    while chunk:
                        written = os.pwrite(descriptor, chunk, start)
                        start, chunk = start + written, chunk[written:]
                    moved_at, pause = time.monotonic(), 0.05
                return
            except _Interrupted as trouble:
                patience = self._refusal_patience if trouble.is_refusal else self._patience
                if time.monotonic() - moved_at >= patience:
                    raise DownloadFailed(source.key, f"could not be fetched: {trouble}") from None
            time.sleep(pause)
            pause = min(10.0, pause * 2)
            self._renew()  # Any error may mean "expired", since each cloud says that differently.

    def _renew(self) -> None:
        with self._lock:
            if time.monotonic() - self._renewed_at >= RENEW_GAP_SECONDS:
                self._urls.update({source.key: source.url for source in self._read_again()})
                self._renewed_at = time.monotonic()

    def _chunks(self, source: Source, start: int, stop: int) -> Iterator[bytes]:
        # Without this header, Cloud Storage would expand a gzipped object past its listed size.
        headers = {"Accept-Encoding": "gzip"}
        if start or stop < source.size:
            headers["Range"] = f"bytes={start}-{stop - 1 if stop < source.size else ''}"
        try:
            with self._connections.get(self._urls[source.key], headers) as response:
                _check(source, response)
                at = start if response.status == 206 else 0
                if at < start and response.seekable():  # It is a local file.
                    at = response.seek(start)
                while at < stop and (chunk := response.read(min(_CHUNK_BYTES, stop - at))):
                    if at + len(chunk) > start:
                        yield chunk[max(0, start - at) :]
                    at += len(chunk)
                if at == source.size and response.read(1):
                    raise Absent(source.key, f"has more than {source.size} bytes at its source")
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error)
            if isinstance(cause, FileNotFoundError):
                raise Absent(source.key, "is missing from its source") from None
            # The error's own text may quote the URL.
            raise _Interrupted(getattr(cause, "strerror", None) or type(cause).__name__) from None
        if at < stop:
            raise _Interrupted(f"{at} of {source.size} bytes came")


def _check(source: Source, response: Any) -> None:
    """Raise unless the response holds the object that was listed. A local file has no status."""
    status, headers = response.status or 200, response.headers
    if status == 404:
        raise Absent(source.key, "is missing from its source")
    if status == 416:
        raise Absent(source.key, f"has fewer than {source.size} bytes at its source")
    if status not in (200, 206):
        is_refusal = status // 100 == 4 and status not in _TRY_AGAIN
        raise _Interrupted(f"HTTP status {status}", is_refusal=is_refusal)
    size = headers.get("Content-Range" if status == 206 else "Content-Length", "").split("/")[-1]
    if size.isdecimal() and int(size) != source.size:
        raise Absent(source.key, f"has {size} bytes at its source, not {source.size}")
    kind, _, listed = source.checksum.partition(":")
    found = _checksum(kind, headers)
    if found and found.strip('"') != listed.strip('"'):
        raise Absent(source.key, "has changed at its source")


def _checksum(kind: str, headers: Any) -> str:
    if kind == "etag":
        return str(headers.get("ETag", ""))
    hashes = ",".join(headers.get_all("x-goog-hash", ())).split(",")
    return dict(each.strip().partition("=")[::2] for each in hashes).get(kind, "")
