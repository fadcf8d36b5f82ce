"""From the placements that a user wrote to clouds that are ready to call."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module

from airflow_skynomad.clouds.interface import ListableCloud
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.placements import Placement
from airflow_skynomad.scheduler.buckets import real_world
from airflow_skynomad.scheduler.world import World
from airflow_skynomad.version_compat import variable

_EXTRAS = {"aws": "amazon", "gcp": "google"}


def connect(placements: Sequence[Placement]) -> World:
    """Blocks, so call it in a thread from an event loop."""
    return real_world([connect_cloud(placement) for placement in placements], variable)


def connect_cloud(placement: Placement) -> ListableCloud:
    """Each kind of placement has a module here, so that only its own SDK is loaded."""
    try:
        module = import_module(f"{__name__}.{placement.kind}")
    except ModuleNotFoundError as error:
        raise BadArgument(
            f"{type(placement).__name__} needs {error.name}. Install "
            f"airflow-skynomad[{_EXTRAS[placement.kind]}] on the workers and the triggerers."
        ) from None
    cloud: ListableCloud = module.connect(placement)
    return cloud
