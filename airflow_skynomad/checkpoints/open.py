"""Opens the store that a URL names."""

from __future__ import annotations

import os
from pathlib import Path
from urllib.parse import unquote_to_bytes

from airflow_skynomad.checkpoints.folder import FolderStore
from airflow_skynomad.checkpoints.store import Store


def open_store(url: str) -> Store:
    """Open a store with the machine's identity. The driver uses Airflow's connections instead."""
    if url.startswith("s3://"):
        from airflow_skynomad.checkpoints.s3 import open_s3

        return open_s3(url)
    if url.startswith("gs://"):
        from airflow_skynomad.checkpoints.gcs import open_gcs

        return open_gcs(url)
    return FolderStore(local_path(url))


def local_path(url: str) -> Path:
    if not url.startswith("file:///"):
        raise ValueError(f"cannot open {url!r}: expected a URL such as file:///data/results")
    return Path(os.fsdecode(unquote_to_bytes(url.removeprefix("file://"))))
