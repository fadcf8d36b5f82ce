"""This module publishes a launch's checkpoints in turn, and deletes those no longer needed."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable

from airflow_skynomad.checkpoints.head import Checkpoint, Head, publish
from airflow_skynomad.checkpoints.store import Store


def to_keep(head: Head, restored: Checkpoint | None) -> list[Checkpoint]:
    """Return the checkpoints that a launch must not delete: its latest, and any to fall back to."""
    kept = list(head.checkpoints)
    if restored and restored not in kept:
        # The driver may still fall back to an older checkpoint, which shares this one's blobs.
        newer = [each for each in kept if each.work_seconds != restored.work_seconds]
        if len(newer) < 2 or not any(each.is_clean for each in newer):
            kept.append(restored)
    return kept


class Chain:
    """A chain publishes one launch's checkpoints, and deletes the objects of superseded ones."""

    def __init__(self, store: Store, head_key: str) -> None:
        self._store = store
        self._head_key = head_key
        self._keys: dict[Checkpoint, set[str]] = {}
        """For each checkpoint that may still be in the bucket, these are its objects' keys."""
        self._restored: Checkpoint | None = None

    def resume(self, checkpoint: Checkpoint, keys: Iterable[str]) -> None:
        """Publish the checkpoint that this launch was restored from as its first."""
        self._restored = checkpoint
        self.extend(checkpoint, keys)

    def extend(self, checkpoint: Checkpoint, keys: Iterable[str]) -> None:
        """Publish a fully uploaded checkpoint, and then delete what no kept checkpoint uses."""
        head = publish(self._store, self._head_key, checkpoint)
        self._keys[checkpoint] = set(keys)
        kept = to_keep(head, self._restored)
        used = [keys for each, keys in self._keys.items() if each in kept]
        dropped = set().union(*self._keys.values()).difference(*used)
        # The checkpoint is already safe, and a failed delete is retried after the next one.
        with contextlib.suppress(Exception):
            self._store.delete(sorted(dropped))
            self._keys = {each: keys for each, keys in self._keys.items() if each in kept}
