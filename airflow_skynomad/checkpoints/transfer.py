"""What the driver does with buckets: ship code, move snapshots, deliver results, clean up."""

from __future__ import annotations

import os
import posixpath
import stat
from collections.abc import Iterable
from pathlib import Path

from airflow_skynomad.checkpoints.manifest import Corrupt, read_manifest
from airflow_skynomad.checkpoints.parallel import for_each
from airflow_skynomad.checkpoints.store import Missing, Store
from airflow_skynomad.checkpoints.tree import Node, Tree, read_node, scan
from airflow_skynomad.checkpoints.upload import Snapshot, unique_prefix, upload_snapshot

WORKDIR_BYTES = 10**9
WORKDIR_FILES = 100_000
_NOT_SHIPPED = frozenset(
    {".git", ".hg", ".svn", ".venv", ".tox", ".nox", "node_modules", ".DS_Store", "__pycache__"}
    | {".mypy_cache", ".pytest_cache", ".ruff_cache", ".ipynb_checkpoints"}
)


class TooLarge(ValueError):
    """A workdir is over the limits."""


def save_folder(store: Store, prefix: str, folder: Path) -> str:
    """Ship a workdir as a snapshot under `prefix`, and return its manifest's key."""
    if not folder.is_dir():
        raise NotADirectoryError(f"workdir {folder} is not a folder")
    folder = folder.resolve()
    tree = _scan_workdir(folder, "", ())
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
    return upload_snapshot(store, unique_prefix(prefix), tree, folder.joinpath, Snapshot()).key


def copy_snapshots(source: Store, target: Store, manifest_keys: Iterable[str]) -> int:
    """Make the snapshots whole in `target`, and return the bytes that took. Safe to repeat."""
    manifests = list(dict.fromkeys(manifest_keys))
    blobs = sorted({blob for key in manifests for blob in read_manifest(source, key).blobs})
    keys = blobs + manifests
    if not keys:
        return 0
    # One listing for each bucket, rather than a request for each blob.
    shared = posixpath.commonpath([posixpath.dirname(key) for key in keys])
    prefix = f"{shared}/" if shared else ""
    sizes = {entry.key: entry.size for entry in source.list(prefix)}
    present = {entry.key: entry.size for entry in target.list(prefix)}
    lacking = {key for key in keys if key not in present or present[key] != sizes.get(key)}
    try:
        if absent := lacking - sizes.keys():
            raise Missing(min(absent))
        for group in (blobs, manifests):
            for_each(lambda key: target.copy_from(source, key, key), sorted(lacking & {*group}))
    except Missing as error:
        raise Corrupt(f"{error} is missing from {source.url}") from None
    return sum(sizes[key] for key in lacking)


def copy_objects(source: Store, source_prefix: str, target: Store, target_prefix: str) -> int:
    """Copy every object under a prefix, and return their bytes."""
    entries = list(source.list(source_prefix))
    for_each(
        lambda key: target.copy_from(source, key, target_prefix + key[len(source_prefix) :]),
        (entry.key for entry in entries),
    )
    return sum(entry.size for entry in entries)


def delete_prefix(store: Store, prefix: str) -> None:
    store.delete([entry.key for entry in store.list(prefix)])


def _scan_workdir(folder: Path, prefix: str, entered: tuple[Path, ...]) -> Tree:
    """A link that would dangle on the machine is replaced by what it points to."""
    tree = scan(folder, prefix, _is_not_shipped)
    for path, link in [(path, node.target) for path, node in tree.items() if node.target]:
        target = Path(os.path.realpath(folder / path.removeprefix(prefix)))
        if target.is_relative_to(folder) and not os.path.isabs(link):
            continue
        if target.is_file():
            tree[path] = read_node(target)
        elif target.is_dir() and not any(f.is_relative_to(target) for f in (folder, *entered)):
            tree[path] = Node(stat.S_IFDIR | 0o755)
            tree.update(_scan_workdir(target, f"{path}/", (folder, *entered)))
    return tree


def _is_not_shipped(path: str) -> bool:
    return os.path.basename(path) in _NOT_SHIPPED or os.path.exists(f"{path}/pyvenv.cfg")
