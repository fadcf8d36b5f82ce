"""Reads the job's secret variables from its mailbox."""

from __future__ import annotations

from collections.abc import Sequence

from airflow_skynomad.checkpoints.checksum import load_checked
from airflow_skynomad.checkpoints.store import Store


def read_secrets(store: Store, key: str, names: Sequence[str]) -> dict[str, str]:
    if not names:
        return {}
    found = store.read(key)
    values = load_checked(found.data) if found else {}
    if absent := [name for name in names if name not in values]:
        raise LookupError(f"the secret {absent[0]} did not reach the machine")
    return {name: values[name] for name in names}
