"""This module uploads a workdir to a bucket, and deletes the objects under a prefix."""

from __future__ import annotations

import time
from pathlib import Path

from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.checkpoints.upload import Snapshot, unique_prefix, upload_snapshot
from airflow_skynomad.checkpoints.workdir import scan_workdir

WORKDIR_BYTES = 10**9
WORKDIR_FILES = 100_000
BEGUN = "begun.txt"
"""This file holds the Unix time of a workdir's upload, to date one that no journal records."""


class TooLarge(ValueError):
    """A workdir has too many files or bytes to be uploaded."""


def save_folder(store: Store, prefix: str, folder: Path) -> str:
    """Upload a workdir as a snapshot under `prefix`, and return its manifest's key."""
    if not folder.is_dir():
        raise NotADirectoryError(f"workdir {folder} is not a folder")
    folder = folder.resolve()
    tree = scan_workdir(folder, WORKDIR_FILES, WORKDIR_BYTES)
    sizes = {path: node.size for path, node in tree.items() if node.is_file}
    if sum(sizes.values()) > WORKDIR_BYTES:
        raise TooLarge(
            f"workdir {folder} holds {sum(sizes.values()) / 1e9:.2f} GB, and the limit is "
            f"{WORKDIR_BYTES / 1e9:g} GB. Its largest file is {max(sizes, key=sizes.__getitem__)}. "
            "Keep only code there, and data in a bucket."
        )
    if len(sizes) > WORKDIR_FILES:
        raise TooLarge(
            f"workdir {folder} holds {len(sizes):,} files, and the limit is {WORKDIR_FILES:,}. "
            "Keep only code there, and data in a bucket."
        )
    prefix = unique_prefix(prefix)
    store.put(prefix + BEGUN, str(time.time()).encode())
    return upload_snapshot(store, prefix, tree, folder.joinpath, Snapshot()).key


def delete_prefix(store: Store, prefix: str) -> None:
    store.delete([entry.key for entry in store.list(prefix)])
