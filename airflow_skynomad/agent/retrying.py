"""Retries a bucket's failed calls for up to ten minutes, and then raises the last error."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from airflow_skynomad.checkpoints.store import Conflict, Entry, Missing, Store, Versioned

T = TypeVar("T")

PATIENCE_SECONDS = 600.0


class RetryingStore:
    """A `RetryingStore` retries a store's failed calls for ten minutes, and warns meanwhile.

    It does not retry `Missing` or `Conflict`, a deletion or the signing of a URL.
    """

    def __init__(self, store: Store, warn: Callable[[str | None], None]) -> None:
        self.url = store.url
        self._store = store
        self._warn = warn

    def get(self, key: str) -> bytes:
        return self._retry(lambda: self._store.get(key))

    def put(self, key: str, data: bytes) -> None:
        self._retry(lambda: self._store.put(key, data))

    def read(self, key: str) -> Versioned | None:
        return self._retry(lambda: self._store.read(key))

    def swap(self, key: str, data: bytes, version: str | None) -> str:
        return self._retry(lambda: self._store.swap(key, data, version))

    def size(self, key: str) -> int | None:
        return self._retry(lambda: self._store.size(key))

    def list(self, prefix: str) -> Iterator[Entry]:
        return iter(self._retry(lambda: tuple(self._store.list(prefix))))

    def folders(self, prefix: str) -> Iterator[str]:
        return iter(self._retry(lambda: tuple(self._store.folders(prefix))))

    def delete(self, keys: Iterable[str]) -> None:
        # This is not worth retrying, since the driver cleans up when the job ends.
        self._store.delete(keys)

    def upload(self, path: Path, key: str) -> None:
        self._retry(lambda: self._store.upload(path, key))

    def download(self, key: str, path: Path) -> None:
        self._retry(lambda: self._store.download(key, path))

    def copy_from(self, source: Store, source_key: str, key: str) -> None:
        self._retry(lambda: self._store.copy_from(source, source_key, key))

    def signed_url(self, key: str, seconds: int) -> str:
        return self._store.signed_url(key, seconds)

    def _retry(self, call: Callable[[], T]) -> T:
        give_up_at = time.monotonic() + PATIENCE_SECONDS
        pause, failed = 0.05, False
        try:
            while True:
                try:
                    return call()
                except (Missing, Conflict):
                    raise
                except Exception as error:  # Each SDK has its own exception types.
                    if time.monotonic() >= give_up_at:
                        raise
                    failed = True
                    self._warn(f"{self.url} is failing, and the machine keeps trying: {error}")
                time.sleep(pause)
                pause = min(10.0, pause * 2)
        finally:
            if failed:
                self._warn(None)
