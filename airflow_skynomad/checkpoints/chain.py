"""The checkpoints that one launch publishes, of which only the newest are kept."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable

from airflow_skynomad.checkpoints.head import KEPT, Checkpoint, publish
from airflow_skynomad.checkpoints.store import Store


class Chain:
    def __init__(self, store: Store, head_key: str) -> None:
        self._store = store
        self._head_key = head_key
        self._kept: list[set[str]] = []
        """The keys of each snapshot that may be in the head, newest first."""

    def extend(self, checkpoint: Checkpoint, keys: Iterable[str]) -> None:
        """Publish a checkpoint whose objects are all stored. Only then delete the oldest."""
        publish(self._store, self._head_key, checkpoint)
        self._kept.insert(0, set(keys))
        dropped = set().union(*self._kept[KEPT:]).difference(*self._kept[:KEPT])
        # The checkpoint is safe by now, and what stays behind is tried again after the next.
        with contextlib.suppress(Exception):
            self._store.delete(sorted(dropped))
            del self._kept[KEPT:]
