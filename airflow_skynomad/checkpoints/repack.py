"""This module copies the pieces still in use out of mostly unused blobs, so those can go."""

from __future__ import annotations

import hashlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping

from airflow_skynomad.checkpoints.manifest import Manifest, Piece
from airflow_skynomad.checkpoints.parallel import for_each
from airflow_skynomad.checkpoints.store import Missing, Store

MOST_DEAD_SHARE = 1 / 3
"""Repacking starts when a snapshot's blobs hold this many unused bytes for each byte in use."""
NEGLIGIBLE_BYTES = 4096
PACK_BYTES = 4 * 2**20


def repack(
    store: Store,
    prefix: str,
    manifest: Manifest,
    sizes: Mapping[str, int],
    put: Callable[[str, bytes], None],
) -> None:
    """Copy the used pieces of wasteful blobs to new blobs under `prefix`, and update `manifest`.

    `sizes` gives the sizes of the older blobs. The pieces are read from the bucket, because the
    machine keeps a stable copy only of the files that have changed.
    """
    live: dict[str, set[Piece]] = defaultdict(set)
    for file in manifest.files.values():
        for piece in file.pieces:
            live[piece.blob].add(piece)
    used = Counter({blob: sum(piece.size for piece in pieces) for blob, pieces in live.items()})
    moved: dict[Piece, Piece] = {}

    def write(numbered: tuple[int, list[str]]) -> None:
        key, pack = f"{prefix}repacked-{numbered[0]}", bytearray()
        for blob in numbered[1]:
            for piece, data in _sound_pieces(store, blob, live[blob]):
                moved[piece] = piece._replace(blob=key, offset=len(pack))
                pack += data
        if any(piece in moved for blob in numbered[1] for piece in live[blob]):
            put(key, bytes(pack))

    for_each(write, enumerate(_plan_packs(used, sizes)))
    for path, file in manifest.files.items() if moved else ():
        if any(piece in moved for piece in file.pieces):
            pieces = tuple(moved.get(piece, piece) for piece in file.pieces)
            manifest.files[path] = file._replace(pieces=pieces)


def _plan_packs(used: Counter[str], sizes: Mapping[str, int]) -> Iterator[list[str]]:
    """Yield the old blobs to combine into each new one, starting with the least used."""
    dead = {blob: sizes[blob] - size for blob, size in used.items() if sizes.get(blob, 0) > size}
    excess = sum(dead.values()) - max(MOST_DEAD_SHARE * used.total(), NEGLIGIBLE_BYTES)
    blobs: list[str] = []
    packed = 0
    for blob in sorted(dead, key=lambda blob: (used[blob] / sizes[blob], blob)):
        if excess <= 0:
            break
        blobs.append(blob)
        excess, packed = excess - dead[blob], packed + used[blob]
        if packed >= PACK_BYTES:
            yield blobs
            blobs, packed = [], 0
    if blobs:
        yield blobs


def _sound_pieces(store: Store, blob: str, pieces: set[Piece]) -> Iterator[tuple[Piece, bytes]]:
    """Yield a blob's intact pieces with their bytes. A restore will report any damaged one."""
    try:
        data = store.get(blob)
    except Missing:
        return
    for piece in sorted(pieces):
        part = data[piece.offset : piece.offset + piece.size]
        if hashlib.sha256(part).hexdigest() == piece.sha256:
            yield piece, part
