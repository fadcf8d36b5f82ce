"""This module records which checkpoints a launch has published, and can stop it publishing more.

A launch's *head* is a small object in its bucket that lists its checkpoints. A checkpoint counts
only once the machine has uploaded it and added it to the head.

A machine that is being replaced may still be running, and could publish after its successor has
resumed from an older checkpoint. So the driver first *seals* the head, by setting a flag in it.
Both sides change the head only by conditional writes. Either the machine's write comes first and
the driver sees that checkpoint, or the seal comes first and the machine gets `Superseded`. A sealed
head is therefore final, whether or not the machine can be reached.

Each change is also written to a backup, which replaces a damaged head.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from airflow_skynomad.checkpoints.checksum import Damaged
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.checkpoints.store import Conflict, Store


class Superseded(Exception):
    """A launch may publish no more checkpoints, because its job has moved or has ended."""


@dataclass(frozen=True)
class FileCount:
    """This records which of a shard's input files have their results in a checkpoint."""

    done: str
    """These are the indexes of the finished files, packed into a string."""
    done_count: int
    set_aside_count: int
    left_bytes: int
    """This is the total size of the files that remain."""


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint is a job's saved state: a snapshot from each node, and the progress it holds."""

    manifests: tuple[str, ...]
    """These are the keys of the nodes' manifests, by rank. They are the same in every bucket."""
    size_bytes: int
    work_seconds: float
    """This is the job's saved running time, over all machines, scaled to a speed of 1."""
    fraction: float | None = None
    """This is the fraction done that the job had reported, or None if it reported none."""
    is_clean: bool = True
    """This is true if the job seemed to be between saves. If not, a save may be half written."""
    stored_bytes: int = field(default=0, compare=False)
    """A move copies this many bytes. It is 0 if an older release wrote or rewrote the record."""
    files: FileCount | None = None
    """This says which of a shard's input files are finished. It is None for any other job."""


def worth_keeping(newest_first: Sequence[Checkpoint]) -> tuple[Checkpoint, ...]:
    """Return the checkpoints to keep: the newest, one to fall back to, and the newest clean one."""
    if not newest_first:
        return ()
    newest, *older = newest_first
    # A checkpoint with the same work differs only in its logs, and is no use as a fallback.
    before = [each for each in older if each.work_seconds != newest.work_seconds] or older
    kept = [newest, *before[:1], *[each for each in newest_first if each.is_clean][:1]]
    return tuple(each for each in newest_first if each in kept)


@dataclass(frozen=True)
class Head:
    """A head lists the checkpoints that a launch has published, and says if it may add more."""

    checkpoints: tuple[Checkpoint, ...] = ()
    """These are the published checkpoints, newest first. Each is complete in this bucket."""
    sealed: bool = False
    format: int = 1


def read_head(store: Store, key: str) -> Head:
    """Return a launch's list of checkpoints, from its backup if damaged, or empty if missing."""
    return _read(store, key).head


def mend_head(store: Store, key: str, warn: Callable[[str], None]) -> Head:
    """Return a launch's list of checkpoints, and repair it, since older agents read no backup."""
    found = _read(store, key)
    if found.damage:
        warn(found.damage)
        with contextlib.suppress(Conflict):
            store.swap(key, encode(found.head), found.version)
    return found.head


def publish(store: Store, key: str, checkpoint: Checkpoint) -> Head:
    """Add a checkpoint to a launch's list. Raise `Superseded` if the driver has closed it.

    It is safe to repeat.
    """

    def add(head: Head) -> Head:
        if checkpoint in head.checkpoints:
            return head
        if head.sealed:
            raise Superseded
        return Head(worth_keeping([checkpoint, *head.checkpoints]))

    return _change(store, key, add)


def seal(store: Store, key: str) -> Head:
    """Stop a launch from publishing checkpoints, and return its final list. Safe to repeat."""
    return _change(store, key, lambda head: replace(head, sealed=True))


class _Found(NamedTuple):
    head: Head
    version: str | None
    damage: str = ""


def _change(store: Store, key: str, change: Callable[[Head], Head]) -> Head:
    while True:
        before, version, damage = _read(store, key)
        if version is None:  # It may have been deleted.
            before = _backup(store, key)
        head = change(before)
        if head != before or damage or version is None:
            try:
                store.swap(key, encode(head), version)
            except Conflict:
                continue
        store.put(_backup_key(key), encode(head))
        return head


def _read(store: Store, key: str) -> _Found:
    if not (found := store.read(key)):
        return _Found(Head(), None)
    try:
        return _Found(decode(Head, found.data), found.version)
    except Damaged as error:
        return _Found(_backup(store, key), found.version, str(error))


def _backup(store: Store, key: str) -> Head:
    with contextlib.suppress(Damaged):
        if found := store.read(_backup_key(key)):
            return decode(Head, found.data)
    return Head()


def _backup_key(key: str) -> str:
    return key.removesuffix(".json") + "-backup.json"
