"""Defines the storage interface. Every call blocks, and is safe to make from several threads."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol, runtime_checkable


class Missing(Exception):
    """No object has this key."""


class Conflict(Exception):
    """A conditional write lost: the object is not at the version given."""


class CannotCopy(Exception):
    """The cloud refuses a server-side copy between two buckets, though both are accessible."""


def is_inside(path: str) -> bool:
    """Return whether a key or a relative path cannot escape the folder that it is joined to."""
    return "\0" not in path and all(part not in ("", ".", "..") for part in path.split("/"))


@dataclass(frozen=True)
class Versioned:
    """A `Versioned` holds an object's bytes and the version to pass to `Store.swap`."""

    data: bytes
    version: str


@dataclass(frozen=True)
class Entry:
    """An `Entry` gives the key, size and checksum of one object in a bucket."""

    key: str
    size: int
    checksum: str = field(default="", compare=False)
    """The store's own checksum with its kind, such as `etag:...`, or "" if it keeps none."""
    modified_ns: int = field(default=0, compare=False)
    """When the object was written, if the store keeps no checksum. Otherwise it is 0."""


class Store(Protocol):
    """A `Store` is a bucket, or a prefix in one.

    Keys are relative and use `/`. Writes are atomic.
    """

    @property
    def url(self) -> str:
        """The store's URL, with no trailing slash: `file:///...`, `s3://...` or `gs://...`."""

    def get(self, key: str) -> bytes:
        """Return an object's bytes, or raise `Missing`."""

    def put(self, key: str, data: bytes) -> None:
        """Create or replace an object."""

    def read(self, key: str) -> Versioned | None:
        """Return a small object with its version for a later `swap`, or None if it is absent."""

    def swap(self, key: str, data: bytes, version: str | None) -> str:
        """Write an object only if it is at `version`, or is absent if `version` is None.

        Return the new version, or raise `Conflict`. After any error, `Conflict` included, the write
        may still have happened: an SDK's retry can lose to its own first try. Read to find out.
        """

    def size(self, key: str) -> int | None:
        """Return an object's size in bytes, or None if it is absent."""

    def list(self, prefix: str) -> Iterator[Entry]:
        """Yield every object whose key starts with the prefix, which may end in mid-name."""

    def folders(self, prefix: str) -> Iterator[str]:
        """Yield the names of the folders directly under a prefix that is empty or ends with `/`."""

    def delete(self, keys: Iterable[str]) -> None:
        """Remove objects. One already gone is no error."""

    def upload(self, path: Path, key: str) -> None:
        """Store a file of any size as one object, in bounded memory."""

    def download(self, key: str, path: Path) -> None:
        """Write an object of any size to a file, in bounded memory, or raise `Missing`."""

    def copy_from(self, source: Store, source_key: str, key: str) -> None:
        """Copy an object of any size from a store of the same kind, on the server's side.

        Raises `CannotCopy` if the bytes must go another way.
        """

    def signed_url(self, key: str, seconds: int) -> str:
        """Return a URL at which anyone can read the object for `seconds`. Never log it."""


@runtime_checkable
class KeepsVersions(Protocol):
    """A store implements this if its bucket may keep deleted or overwritten versions."""

    def purge(self, key: str) -> None:
        """Remove every version of an object that exists."""


@runtime_checkable
class Signs(Protocol):
    """A store implements this if a machine can fetch its signed URLs."""

    def signs_locally(self) -> bool:
        """Return whether `signed_url` works without a request for each URL."""


def rewrite_gap_seconds(store: Store) -> float:
    """Return the least time between two writes to one object. Cloud Storage needs a second."""
    return 1.0 if store.url.startswith("gs://") else 0.0
