"""This module encodes the parts of a task's context that are sent to a decorated function."""

from __future__ import annotations

import contextlib
import warnings
from datetime import date, timedelta
from typing import Any

from airflow_skynomad.decorators.skynomad_values import KIND, encode, tagged

_DATA = ("params", "templates_dict")
"""These keys are sent whole. Most others must be one plain value, since they may hide secrets."""
_TASK_INSTANCE = "dag_id task_id run_id map_index try_number max_tries start_date"
_ATTRIBUTES = {
    "ti": _TASK_INSTANCE,
    "task_instance": _TASK_INSTANCE,
    "dag_run": "dag_id run_id run_type conf logical_date data_interval_start data_interval_end "
    "run_after start_date",
    "dag": "dag_id description tags start_date end_date",
    "task": "dag_id task_id owner retries pool queue",
}


def encode_context_value(context: Any, key: str) -> Any:
    """Return a context value as JSON data, or a placeholder if it works only inside Airflow."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Airflow 2 warns of each deprecated key that is read.
        value = context[key]
        value = getattr(value, "__wrapped__", value) if _is_lazy(value) else value
    if key in _ATTRIBUTES and value is not None:
        kind = "ti" if key in ("ti", "task_instance") else "copy"
        return tagged(kind, key, _attributes(value, _ATTRIBUTES[key]))
    if key in ("inlets", "outlets") and isinstance(value, list):
        return [tagged("copy", key, _attributes(asset, "name uri group extra")) for asset in value]
    if key in _DATA or isinstance(value, str | int | float | date | timedelta | None):
        with contextlib.suppress(TypeError):
            return encode(value)
    return tagged("unavailable", key)


def is_unavailable(data: Any) -> bool:
    """Return whether encoded data is the placeholder for a value that works only inside Airflow."""
    return isinstance(data, dict) and data.get(KIND) == "unavailable"


def _attributes(value: object, names: str) -> dict[str, Any]:
    """Return the named attributes as JSON data, leaving out any that this Airflow lacks."""
    found = {}
    for name in names.split():
        with contextlib.suppress(AttributeError, TypeError):
            found[name] = encode(getattr(value, name))
    return found


def _is_lazy(value: object) -> bool:
    return type(value).__name__ == "Proxy"
