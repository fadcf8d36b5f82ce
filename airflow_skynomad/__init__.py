"""Run checkpointing jobs from Airflow on the cheapest spot machines, before their deadline."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from airflow_skynomad.operators.batch.group import SkyNomadBatch
    from airflow_skynomad.operators.cleanup import clean_up
    from airflow_skynomad.operators.skynomad import SkyNomadOperator
    from airflow_skynomad.placements.aws import Aws
    from airflow_skynomad.placements.gcp import Gcp
    from airflow_skynomad.placements.kubernetes import Kubernetes
    from airflow_skynomad.placements.local import Local

__version__ = "0.1.0"
__all__ = ["Aws", "Gcp", "Kubernetes", "Local", "SkyNomadBatch", "SkyNomadOperator", "clean_up"]

# Lazy, because the agent imports this package on machines that have no Airflow.
_HOMES = {
    "Aws": "airflow_skynomad.placements.aws",
    "Gcp": "airflow_skynomad.placements.gcp",
    "Kubernetes": "airflow_skynomad.placements.kubernetes",
    "Local": "airflow_skynomad.placements.local",
    "SkyNomadBatch": "airflow_skynomad.operators.batch.group",
    "SkyNomadOperator": "airflow_skynomad.operators.skynomad",
    "clean_up": "airflow_skynomad.operators.cleanup",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
