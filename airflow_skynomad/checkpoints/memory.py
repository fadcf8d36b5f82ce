"""This module provides a bucket in memory, for simulations and tests."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

from airflow_skynomad.checkpoints.store import Conflict, Entry, Missing, Store, Versioned


class MemoryStore:
    """This `Store` keeps its objects in a dictionary, which several threads may share."""

    def __init__(self, url: str = "memory://x") -> None:
        self.url = url
        self._objects: dict[str, Versioned] = {}
        self._versions = itertools.count(1)
        self._lock = threading.Lock()

    def get(self, key: str) -> bytes:
        found = self._objects.get(key)
        if found is None:
            raise Missing(key)
        return found.data

    def put(self, key: str, data: bytes) -> None:
        with self._lock:
            self._objects[key] = Versioned(data, str(next(self._versions)))

    def read(self, key: str) -> Versioned | None:
        return self._objects.get(key)

    def swap(self, key: str, data: bytes, version: str | None) -> str:
        with self._lock:
            found = self._objects.get(key)
            if (found.version if found else None) != version:
                raise Conflict(key)
            written = self._objects[key] = Versioned(data, str(next(self._versions)))
        return written.version

    def size(self, key: str) -> int | None:
        found = self._objects.get(key)
        return len(found.data) if found else None

    def list(self, prefix: str) -> Iterator[Entry]:
        for key, found in self._objects.copy().items():
            if key.startswith(prefix):
                yield Entry(key, len(found.data))

    def folders(self, prefix: str) -> Iterator[str]:
        rests = (entry.key.removeprefix(prefix) for entry in self.list(prefix))
        yield from sorted({rest.partition("/")[0] for rest in rests if "/" in rest})

    def delete(self, keys: Iterable[str]) -> None:
        for key in keys:
            with self._lock:
                self._objects.pop(key, None)

    def upload(self, path: Path, key: str) -> None:
        self.put(key, path.read_bytes())

    def download(self, key: str, path: Path) -> None:
        path.write_bytes(self.get(key))

    def copy_from(self, source: Store, source_key: str, key: str) -> None:
        self.put(key, source.get(source_key))

    def signed_url(self, key: str, seconds: int) -> str:
        return f"{self.url}/{key}"
