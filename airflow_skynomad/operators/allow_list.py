"""Lets placements come out of an XCom, which Airflow allows only for classes that it knows."""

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
    """For this process. They are plain values, which check their fields when they are made.

    It must happen as the DAG is parsed, since a mapped task's arguments are read before there is
    an operator.
    """
    serde = airflow_serde()
    for kind in (provider.placement for provider in providers().values()):
        if hasattr(serde, "allow_class"):
            serde.allow_class(kind)
        else:  # What that function does, in the releases from before it.
            serde._extra_allowed.add(f"{kind.__module__}.{kind.__name__}")
