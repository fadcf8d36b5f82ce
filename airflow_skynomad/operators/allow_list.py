"""This module adds the placement classes to those that Airflow may deserialize from an XCom."""

from __future__ import annotations

import functools
from importlib import import_module
from types import ModuleType

from airflow_skynomad.placements.kinds import providers
from airflow_skynomad.version_compat import AIRFLOW_V_3_2_PLUS


def airflow_serde() -> ModuleType:
    """Return the module with which Airflow stores and reads XComs."""
    return import_module(
        "airflow.sdk.serde" if AIRFLOW_V_3_2_PLUS else "airflow.serialization.serde"
    )


@functools.cache
def allow_placements() -> None:
    """Allow this process to deserialize placements from XComs.

    That is safe because they are plain values that check their own fields. Call this while the DAG
    is parsed, since Airflow reads a mapped task's arguments before it creates the operator.
    """
    serde = airflow_serde()
    for kind in (provider.placement for provider in providers().values()):
        if hasattr(serde, "allow_class"):
            serde.allow_class(kind)
        else:  # What that function does, in the releases from before it.
            serde._extra_allowed.add(f"{kind.__module__}.{kind.__name__}")
