"""This module deletes secrets permanently from buckets that keep old versions."""

from __future__ import annotations

from collections.abc import Iterable

from airflow_skynomad.checkpoints.store import KeepsVersions, Store
from airflow_skynomad.scheduler.report import task_log


def purge_secrets(store: Store, keys: Iterable[str]) -> None:
    """Delete every version of the keys. Call this before a plain delete, which hides them."""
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
