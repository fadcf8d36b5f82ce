"""Deleting secrets for good, in a bucket that may keep what is deleted."""

from __future__ import annotations

from collections.abc import Iterable

from airflow_skynomad.checkpoints.store import KeepsVersions, Store
from airflow_skynomad.scheduler.report import task_log


def purge_secrets(store: Store, keys: Iterable[str]) -> None:
    """Before a plain delete, which would hide the versions. Blocks."""
    if not isinstance(store, KeepsVersions):
        return
    for key in keys:
        try:
            store.purge(key)
        except Exception as error:
            task_log.log.warning(
                "If %s is versioned, the job's secrets stay in the old versions of %s: %s. "
                "`skynomad doctor` names the permissions that deleting them takes.",
                store.url,
                key,
                error,
            )
