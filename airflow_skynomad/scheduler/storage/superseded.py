"""This module works out which snapshot objects a job will never need again.

No key is written twice, and a machine builds only on what it has restored or uploaded. So an object
that is superseded stays so, in every region. It is safe to delete however late the call lands,
even during a copy or after another driver has taken the job over.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from airflow_skynomad.checkpoints.manifest import Corrupt, read_manifest
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.state.journal import Journal


class Root(NamedTuple):
    """A root is a manifest whose objects are still needed."""

    manifest: str
    region: Region
    is_kept: bool
    """This is true if the journal keeps the snapshot, and false if a machine has restored it."""


@dataclass(frozen=True)
class Needs:
    """This describes the snapshots that a journal still needs."""

    prefix: str
    last_launch: int = field(compare=False)
    """This is the highest launch number so far. Objects from later launches are never deleted."""
    open_launches: frozenset[int]
    roots: tuple[Root, ...]

    @classmethod
    def of(cls, journal: Journal) -> Self:
        prefix = f"{journal.prefix}snapshots/"
        numbers = frozenset(launch.number for launch in journal.launches)
        # An open launch's own snapshots hold only what it has restored or uploaded.
        kept = [
            Root(key, saved.region, is_kept=True)
            for saved in journal.saved
            for key in saved.checkpoint.manifests
            if _launch_of(key, prefix) not in numbers
        ]
        restored = [
            Root(key, launch.region, is_kept=False)
            for launch in journal.launches
            for key in (launch.restore.manifests if launch.restore else ())
        ]
        return cls(prefix, journal.launch_offset + journal.requests, numbers, (*kept, *restored))

    def is_left_over(self, key: str) -> bool:
        """Return whether the object was written by a launch that has ended."""
        number = _launch_of(key, self.prefix)
        return not (number is None or number > self.last_launch or number in self.open_launches)


def keys_of(store: Store, manifest: str) -> frozenset[str] | None:
    """Return the keys of a snapshot's objects, or None if its manifest is gone or damaged."""
    try:
        return frozenset({manifest, *read_manifest(store, manifest).blobs})
    except Corrupt:
        return None


def held_by(root: Root, keys: frozenset[str] | None, present: frozenset[str]) -> frozenset[str]:
    """Return the keys to keep for a needed snapshot, or all `present` if its own are unknown."""
    if keys is None:
        return present
    # A machine deletes what it has restored once it has no more use for it.
    return keys if root.is_kept else keys & present


def _launch_of(key: str, prefix: str) -> int | None:
    found = re.match(r"(\d+)-", key.removeprefix(prefix))
    return int(found[1]) if found else None
