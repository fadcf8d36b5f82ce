"""This module keeps manifests short, by moving entries that they would repeat into shared layers.

As in a log-structured merge tree, layers are merged as they pile up. So a manifest has few of them,
and each entry is written only a few times, however many saves it outlasts.
"""

from __future__ import annotations

import gzip
import hashlib
from collections.abc import Callable, Sequence

from airflow_skynomad.checkpoints.manifest import Entries, File, Layer, Manifest, to_json

MOST_REPEATED = 64
"""A manifest may repeat this many entries of the previous one. Each piece of a file counts."""
MERGED_AT_ONCE = 8
MOST_OUTDATED_SHARE = 0.5
"""Shared manifest entries are rewritten once the outdated pass this share of the live."""


def next_layers(
    prefix: str, manifest: Manifest, previous: Manifest, put: Callable[[str, bytes], None]
) -> tuple[Layer, ...]:
    """Return the shared sets of entries for a new manifest: some old, and at most one new."""
    layers = previous.layers
    top = manifest.on_top_of(layers)
    listed = len(top) + sum(len(layer.entries) for layer in layers)
    if listed > (1 + MOST_OUTDATED_SHARE) * len(manifest.entries) + MOST_REPEATED:
        layers, top = (), manifest.entries
    before = previous.entries
    repeated = {path: entry for path, entry in top.items() if before.get(path) == entry}
    if _weight(repeated) <= MOST_REPEATED:
        return layers
    layers = layers[: _first_to_merge([*(len(layer.entries) for layer in layers), len(repeated)])]
    # What has just changed is likely to change again, so it stays in the manifest's own object.
    entries = {
        path: entry
        for path, entry in manifest.on_top_of(layers).items()
        if path in repeated or path not in top
    }
    data = gzip.compress(to_json(entries), compresslevel=1, mtime=0)
    keys = tuple(f"{prefix}manifest-layer-{copy}.json.gz" for copy in "ab")
    for key in keys:
        put(key, data)
    return (*layers, Layer(keys, hashlib.sha256(data).hexdigest(), entries))


def _weight(entries: Entries) -> int:
    return sum(max(1, len(e.pieces)) if isinstance(e, File) else 1 for e in entries.values())


def _first_to_merge(lengths: Sequence[int]) -> int:
    """Return the index of the oldest layer that newer ones have outgrown, or the last index."""
    for index in range(len(lengths) - MERGED_AT_ONCE + 1):
        if MERGED_AT_ONCE * lengths[index] <= sum(lengths[index:]):
            return index
    return len(lengths) - 1
