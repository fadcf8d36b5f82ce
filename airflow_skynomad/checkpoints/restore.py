"""This module restores a snapshot from a bucket, and verifies the checksum of every piece."""

from __future__ import annotations

import hashlib
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from airflow_skynomad.checkpoints.manifest import Corrupt, Manifest, Piece, read_manifest
from airflow_skynomad.checkpoints.parallel import for_each
from airflow_skynomad.checkpoints.store import Missing, Store
from airflow_skynomad.checkpoints.tree import scan
from airflow_skynomad.checkpoints.upload import Snapshot


class Placed(NamedTuple):
    """This pairs a piece of a file with the place on the disk where it must be written."""

    path: str
    """This is the file's path within the snapshot."""
    target: str
    position: int
    piece: Piece


def restore_snapshot(store: Store, key: str, folder: Path) -> Snapshot:
    """Restore a snapshot into a new folder, or raise `Corrupt`.

    The folder must not exist yet, because a link in it could lead a write outside it.
    """
    manifest = read_manifest(store, key)
    _fill(store, manifest, folder)
    return Snapshot(key, manifest, scan(folder))


def restore_files(store: Store, manifest: Manifest, paths: Sequence[str], folder: Path) -> None:
    """Restore only some of a snapshot's files into a new folder, or raise `Corrupt`."""
    files = {path: manifest.files[path] for path in paths}
    _fill(store, Manifest(files, directories=manifest.directories), folder)


def restore_union(store: Store, keys: Sequence[str], folder: Path) -> list[Manifest]:
    """Restore several snapshots into one new folder, and return their manifests."""
    manifests = [read_manifest(store, key) for key in keys]
    _fill(store, union_of(manifests), folder)
    return manifests


def union_of(manifests: Sequence[Manifest]) -> Manifest:
    """Merge several manifests into one. Where their paths clash, the earlier manifest wins."""
    union = Manifest()
    for manifest in manifests:
        for path in sorted([*manifest.directories, *manifest.files, *manifest.links]):
            parent = path.rpartition("/")[0]
            is_taken = path in union.directories or path in union.files or path in union.links
            if is_taken or (parent and parent not in union.directories):
                continue
            if path in manifest.files:
                union.files[path] = manifest.files[path]
            elif path in manifest.links:
                union.links[path] = manifest.links[path]
            else:
                union.directories[path] = manifest.directories[path]
    return union


def write_pieces(store: Store, pieces: Iterable[Placed]) -> None:
    """Download each piece into its file, which must already exist, or raise `Corrupt`."""
    wanted: dict[str, list[Placed]] = defaultdict(list)
    for each in pieces:
        wanted[each.piece.blob].append(each)

    def fetch(blob: str) -> None:
        try:
            data = memoryview(store.get(blob))
        except Missing:
            raise Corrupt(f"{blob}, part of {wanted[blob][0].path}, is missing") from None
        for path, target, position, piece in wanted[blob]:
            part = data[piece.offset : piece.offset + piece.size]
            if hashlib.sha256(part).hexdigest() != piece.sha256:
                raise Corrupt(f"{path} does not match its checksum in {blob}")
            with open(target, "r+b") as file:
                file.seek(position)
                file.write(part)

    for_each(fetch, wanted)


def _fill(store: Store, manifest: Manifest, folder: Path) -> None:
    folder.mkdir(parents=True)
    for path in sorted(manifest.directories):
        os.mkdir(f"{folder}/{path}")
    pieces = []
    for path, file in manifest.files.items():
        target, position = f"{folder}/{path}", 0
        os.close(os.open(target, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
        for piece in file.pieces:
            pieces.append(Placed(path, target, position, piece))
            position += piece.size
    write_pieces(store, pieces)
    for path, file in manifest.files.items():
        os.utime(f"{folder}/{path}", ns=(file.mtime_ns, file.mtime_ns))
        os.chmod(f"{folder}/{path}", file.mode & 0o777)
    for path, target in manifest.links.items():
        os.symlink(target, f"{folder}/{path}")
    for path, mode in manifest.directories.items():
        os.chmod(f"{folder}/{path}", mode & 0o777 | 0o700)
