"""This module uploads or downloads a file in the way that is quickest for its size.

An SDK's own transfer of a file starts threads, and may first ask for the object's size. For a small
file that takes longer than the one request that moves it.
"""

from __future__ import annotations

from pathlib import Path

from airflow_skynomad.checkpoints.store import Store

SMALL_BYTES = 4 * 2**20
"""A file of up to this size is held in memory, and takes one request."""


def upload_file(store: Store, path: Path, key: str, size: int) -> None:
    """Store a file that had `size` bytes when it was last seen. It may have grown since."""
    if size <= SMALL_BYTES:
        with path.open("rb") as file:
            data = file.read(size + 1)
        if len(data) <= size:
            return store.put(key, data)
    return store.upload(path, key)


def download_file(store: Store, key: str, path: Path, size: int) -> None:
    """Write an object that was listed with `size` bytes to a file, or raise `Missing`."""
    if size <= SMALL_BYTES:
        path.write_bytes(store.get(key))
    else:
        store.download(key, path)
