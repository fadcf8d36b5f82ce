"""Policies decide where a job runs. They are pure: they use no I/O, no clock and no Airflow.

The names exported here are those that users need to write a policy of their own.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from airflow_skynomad.policy.model import Choice, Decision, Mode, Offer, Situation
    from airflow_skynomad.policy.rules import forced_decision

__all__ = ["Choice", "Decision", "Mode", "Offer", "Situation", "forced_decision"]


def __getattr__(name: str) -> Any:
    # The names load on first use, because every DAG parse imports this package.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "rules" if name == "forced_decision" else "model"
    return getattr(import_module(f"{__name__}.{home}"), name)
