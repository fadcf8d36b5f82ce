"""This module turns `resume_from` into the files that a job starts from. Every call blocks.

Another job's snapshot is copied within its bucket, under new keys, before any launch. So the source
is never changed, and may be deleted afterwards. A folder of files travels as an input does.
"""

from __future__ import annotations

import re

from airflow_skynomad.agent.disk import CHECKPOINT
from airflow_skynomad.checkpoints.head import Checkpoint
from airflow_skynomad.checkpoints.manifest import Manifest, read_manifest
from airflow_skynomad.checkpoints.sizes import list_sizes
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.checkpoints.upload import unique_prefix
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.limits import JOB_KEY
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.state.journal import Saved
from airflow_skynomad.scheduler.storage.journals import read_journal
from airflow_skynomad.scheduler.storage.snapshots import JOB_URL, SnapshotReader
from airflow_skynomad.scheduler.storage.transfers import Item, Transfer
from airflow_skynomad.scheduler.world import Fleet


def names_a_job(source: str) -> bool:
    """Return whether `resume_from` is a job's key or URL. Otherwise it is a folder's URL."""
    found = JOB_URL.fullmatch(source)
    return bool(re.fullmatch(JOB_KEY, found["job"] if found else source))


def copy_checkpoint(fleet: Fleet, source: str, prefix: str) -> Saved:
    """Copy the checkpoint directory of a job's newest snapshot to a place under `prefix`."""

    def store_of(region: Region) -> Store:
        if not any(region.shares_account(each) for each in fleet.regions):
            raise BadArgument(
                f"Its checkpoint is in {region.cloud} {region.name} ({region.account}), which none "
                "of this job's placements reaches."
            )
        return fleet.store(region)

    try:
        reader = SnapshotReader(*_find(fleet, source), store_of)
        return reader.read(lambda store, saved: _copy(store, saved, unique_prefix(prefix)))
    except SkyNomadError as error:
        raise type(error)(f"resume_from={source!r} cannot be used. {error}") from None


def _find(fleet: Fleet, source: str) -> tuple[Store, str]:
    """Return the job's home bucket and its key."""
    if found := JOB_URL.fullmatch(source):
        return fleet.open("resume_from", found["bucket"])[1], found["job"]
    for store in map(fleet.store, fleet.regions):
        if read_journal(store, source):
            return store, source
    names = ", ".join(region.name for region in fleet.regions)
    raise BadArgument(f"No job with that key has its home in {names}.")


def _copy(store: Store, saved: Saved, prefix: str) -> Saved:
    manifests = [_checkpoint_part(read_manifest(store, key)) for key in saved.checkpoint.manifests]
    if not any(manifest.files for manifest in manifests):
        raise BadArgument("Its checkpoint directory holds no files.")
    blobs = sorted(set[str]().union(*(manifest.blobs for manifest in manifests)))
    names, sizes = {b: f"{prefix}{n}" for n, b in enumerate(blobs)}, list_sizes(store, blobs)
    Transfer(store, store, [Item(b, names[b], sizes.get(b, 0)) for b in blobs]).copy()
    keys = tuple(f"{prefix}manifest-{rank}.json" for rank in range(len(manifests)))
    for key, manifest in zip(keys, manifests, strict=True):
        for path, file in manifest.files.items():
            pieces = tuple(piece._replace(blob=names[piece.blob]) for piece in file.pieces)
            manifest.files[path] = file._replace(pieces=pieces)
        store.put(key, manifest.encode())
    size_bytes = sum(manifest.size_bytes for manifest in manifests)
    return Saved(Checkpoint(keys, size_bytes, work_seconds=0.0), saved.region)


def _checkpoint_part(manifest: Manifest) -> Manifest:
    """Return a manifest of only the checkpoint directory, without the other job's outputs."""

    def is_wanted(path: str) -> bool:
        return path.partition("/")[0] == CHECKPOINT

    return Manifest(
        {path: file for path, file in manifest.files.items() if is_wanted(path)},
        {path: target for path, target in manifest.links.items() if is_wanted(path)},
        {path: mode for path, mode in manifest.directories.items() if is_wanted(path)},
    )
