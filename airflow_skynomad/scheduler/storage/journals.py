"""These functions read a journal, and keep the backup that replaces a damaged one.

The backup is written right after the journal, and before any action, whenever a fact has changed
that could not be observed again. So it knows the driver and every machine. Every call blocks.
"""

from __future__ import annotations

import contextlib
from collections.abc import Hashable

from airflow_skynomad.checkpoints.store import Conflict, Store
from airflow_skynomad.scheduler.state.journal import (
    Journal,
    JournalDamaged,
    data_prefix,
    journal_key,
    parse,
)
from airflow_skynomad.scheduler.state.tries import is_spent


def backup_key(job: str, generation: int) -> str:
    """Return the key of a journal's backup. It is among the job's data, and is deleted with it."""
    return f"{data_prefix(job, generation)}journal-backup.json"


def read_journal(store: Store, job: str) -> tuple[Journal, str] | None:
    """Return a job's journal and version, or None if absent. A backup replaces a damaged one."""
    key = journal_key(job)
    if not (found := store.read(key)):
        return None
    try:
        return parse(found.data, f"{store.url}/{key}"), found.version
    except JournalDamaged:
        if not (backup := read_backup(store, job)):
            raise
        backup.is_from_backup = True
        return backup, found.version


def read_backup(store: Store, job: str) -> Journal | None:
    for generation in sorted(_generations(store, f"jobs/{job}/"), reverse=True):
        key = backup_key(job, generation)
        if found := store.read(key):
            with contextlib.suppress(JournalDamaged):
                return parse(found.data, f"{store.url}/{key}")
            break
    return None


def backed_up_facts(journal: Journal) -> Hashable | None:
    """Return the facts whose change calls for a new backup, or None if none is needed any more."""
    if journal.is_done and is_spent(journal):
        return None
    launches = tuple((each.number, each.phase, each.is_sealed) for each in journal.launches)
    driver = (journal.claim, journal.holder, journal.epoch)
    return (*driver, journal.requests, launches, journal.verdict, journal.is_done)


def write_backup(store: Store, job: str, generation: int, revision: int, data: bytes) -> None:
    """Write the journal's backup, unless the stored one has a later revision."""
    key = backup_key(job, generation)
    while True:
        if found := store.read(key):
            with contextlib.suppress(JournalDamaged):
                if parse(found.data, f"{store.url}/{key}").revision > revision:
                    return
        with contextlib.suppress(Conflict):
            store.swap(key, data, found.version if found else None)
            return


def unused_generation(store: Store, job: str) -> int:
    """Return a generation number under which no earlier job has left data or outputs."""
    used = [*_generations(store, f"jobs/{job}/"), *_generations(store, f"outputs/{job}/")]
    return max(used, default=-1) + 1


def _generations(store: Store, prefix: str) -> list[int]:
    return [int(name) for name in store.folders(prefix) if name.isdecimal()]
