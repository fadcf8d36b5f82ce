"""This module uploads a finished job's results, with a list by which their delivery is checked."""

from __future__ import annotations

import hashlib
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from airflow_skynomad.checkpoints.files import upload_file
from airflow_skynomad.checkpoints.manifest import Corrupt
from airflow_skynomad.checkpoints.parallel import for_each_object
from airflow_skynomad.checkpoints.records import encode
from airflow_skynomad.checkpoints.store import Entry, Store


@dataclass(frozen=True)
class ResultFile:
    """This records the size and the checksum of one uploaded result."""

    size: int
    checksum: str
    """This is the bucket's checksum just after the upload, or a SHA-256 if it keeps none."""


@dataclass(frozen=True)
class ResultList:
    """This lists the result files that one node has uploaded."""

    files: dict[str, ResultFile]
    """The keys are paths relative to the output directory."""
    num_nodes: int
    """The number of nodes in the launch. Each node writes a list of its own output files."""
    format: int = 1


def upload_results(
    store: Store, files: Mapping[str, Path], prefix: str, list_key: str, num_nodes: int
) -> None:
    """Upload one node's result files under `prefix`, and then the list of them."""
    sizes = {path: file.stat().st_size for path, file in files.items()}

    def upload(path: str) -> None:
        upload_file(store, files[path], prefix + path, sizes[path])

    for_each_object(upload, files, sizes.__getitem__)
    # A daemon's log may have grown since, and is delivered as far as it had got.
    store.put(list_key, encode(ResultList(list_uploaded(store, prefix, sizes), num_nodes)))


def list_uploaded(store: Store, prefix: str, sizes: Mapping[str, int]) -> dict[str, ResultFile]:
    """Return the size and checksum of each uploaded file. Raise `Corrupt` if one is incomplete."""
    found = {entry.key.removeprefix(prefix): entry for entry in store.list(prefix)}
    for path, size in sizes.items():
        if path not in found or found[path].size < size:
            raise Corrupt(f"the result {path!r} did not arrive whole in {store.url}")
    return {path: ResultFile(found[path].size, checksum_of(store, found[path])) for path in sizes}


def checksum_of(store: Store, entry: Entry) -> str:
    """Return the store's own checksum of an object, or else download it for a SHA-256."""
    if entry.checksum:
        return entry.checksum
    with tempfile.TemporaryDirectory(prefix="skynomad-") as folder:
        store.download(entry.key, path := Path(folder, "object"))
        digest = hashlib.sha256()
        with path.open("rb") as file:
            while chunk := file.read(2**20):
                digest.update(chunk)
    return f"sha256:{digest.hexdigest()}"
