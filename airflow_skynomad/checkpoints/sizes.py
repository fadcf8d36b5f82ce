"""This module looks up the sizes of a snapshot's objects."""

from __future__ import annotations

import posixpath
from collections.abc import Iterable

from airflow_skynomad.checkpoints.store import Store


def list_sizes(store: Store, keys: Iterable[str]) -> dict[str, int]:
    """Return the size of each of these objects that exists, by listing their folder once."""
    if not (wanted := set(keys)):
        return {}
    folder = posixpath.commonpath([posixpath.dirname(key) for key in wanted])
    entries = store.list(f"{folder}/".lstrip("/"))
    return {entry.key: entry.size for entry in entries if entry.key in wanted}
