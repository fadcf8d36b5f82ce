"""This module uploads a snapshot: first the blobs that are new, and then the manifest."""

from __future__ import annotations

import hashlib
import itertools
import stat
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from airflow_skynomad.checkpoints.layers import next_layers
from airflow_skynomad.checkpoints.manifest import Corrupt, File, Manifest, Piece
from airflow_skynomad.checkpoints.parallel import for_each
from airflow_skynomad.checkpoints.repack import repack
from airflow_skynomad.checkpoints.sizes import list_sizes
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.checkpoints.tree import Tree

BLOB_BYTES = 16 * 2**20
SMALL_BYTES = 2**20
"""Files under this size are packed together."""


@dataclass(frozen=True)
class Snapshot:
    """A snapshot pairs a stored manifest with a scan of the local files that it describes."""

    key: str = ""
    manifest: Manifest = field(default_factory=Manifest)
    tree: Tree = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)
    """These are the known sizes of the snapshot's objects, by key."""

    @property
    def keys(self) -> set[str]:
        """Return the keys of all the snapshot's objects, including its manifest."""
        return {self.key, *self.manifest.blobs}

    @property
    def stored_bytes(self) -> int:
        """Return the snapshot's size in the bucket, which is what a move must copy."""
        return sum(self.sizes.values())


class _Range(NamedTuple):
    path: str
    start: int
    size: int


def unique_prefix(prefix: str) -> str:
    """Return a new random prefix. As no key is reused, a delete cannot race with another writer."""
    return f"{prefix}{uuid.uuid4().hex[:12]}/"


def upload_snapshot(
    store: Store, prefix: str, tree: Tree, locate: Callable[[str], Path], previous: Snapshot
) -> Snapshot:
    """Upload `tree` under an unused `prefix`, reusing the objects of `previous` if possible.

    `locate` gives the local path of a changed file. A file that has grown is read only up to its
    size in `tree`.
    """
    changed = {
        path for path, node in tree.items() if node.is_file and previous.tree.get(path) != node
    }
    known = {p.sha256: p for file in previous.manifest.files.values() for p in file.pieces}
    pieces: dict[tuple[str, int], Piece] = {}
    sent: dict[str, int] = {}

    def put(key: str, data: bytes) -> None:
        store.put(key, data)
        sent[key] = len(data)

    def send(numbered: tuple[int, list[_Range]]) -> None:
        key, offset = f"{prefix}{numbered[0]}", 0
        parts = []
        for path, start, size in numbered[1]:
            with open(locate(path), "rb") as source:
                source.seek(start)
                data = source.read(size)
            digest = hashlib.sha256(data).hexdigest()
            piece = known.get(digest)
            if piece is None:
                piece = Piece(key, offset, len(data), digest)
                parts.append(data)
                offset += len(data)
            pieces[path, start] = piece
        if parts:
            put(key, b"".join(parts))

    # A rewritten file is likely to change again, so it shares no blob with new files.
    groups = changed & previous.tree.keys(), changed - previous.tree.keys()
    for_each(send, enumerate(blob for paths in groups for blob in _plan_blobs(tree, paths)))

    manifest = Manifest()
    for path, node in tree.items():
        if node.target is not None:
            manifest.links[path] = node.target
        elif node.is_directory:
            manifest.directories[path] = stat.S_IMODE(node.mode)
        elif path in changed:
            own = tuple(pieces[path, start] for start in range(0, node.size, BLOB_BYTES))
            size = sum(piece.size for piece in own)
            manifest.files[path] = File(size, stat.S_IMODE(node.mode), node.mtime_ns, own)
        else:
            manifest.files[path] = previous.manifest.files[path]
    for table in (known, pieces, changed, *groups):  # Free memory for the manifest's text.
        table.clear()

    sizes = previous.sizes | list_sizes(store, previous.manifest.blobs.difference(previous.sizes))
    repack(store, prefix, manifest, sizes, put)
    manifest = replace(manifest, layers=next_layers(prefix, manifest, previous.manifest, put))
    _check_arrival(store, prefix, sent)
    key = f"{prefix}manifest.json"
    put(key, manifest.encode())
    sizes = {blob: sizes[blob] for blob in manifest.blobs if blob in sizes} | sent
    return Snapshot(key, manifest, tree, sizes)


def _check_arrival(store: Store, prefix: str, sent: dict[str, int]) -> None:
    stored = {entry.key: entry.size for entry in store.list(prefix)} if sent else {}
    for key, size in sent.items():
        if stored.get(key) != size:
            raise Corrupt(f"{key} did not arrive whole in {store.url}")


def _plan_blobs(tree: Tree, changed: set[str]) -> Iterator[list[_Range]]:
    pack: list[_Range] = []
    packed = 0
    for path in sorted(changed):
        size = tree[path].size
        if size >= SMALL_BYTES:
            bounds = itertools.pairwise([*range(0, size, BLOB_BYTES), size])
            yield from ([_Range(path, start, end - start)] for start, end in bounds)
        elif size:
            pack.append(_Range(path, 0, size))
            packed += size
            # A pack is half a blob, because joining its parts holds its bytes twice.
            if packed >= BLOB_BYTES // 2:
                yield pack
                pack, packed = [], 0
    if pack:
        yield pack
