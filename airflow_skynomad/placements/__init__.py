"""Where a job may run, as users write it. Plain values: every DAG parse imports them."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.placements import read
from airflow_skynomad.placements.base import Placement
from airflow_skynomad.placements.local import Local

__all__ = ["Local", "Placement", "check_placements", "placement_from_dict"]


def placement_from_dict(stored: Mapping[str, Any]) -> Placement:
    arguments = dict(stored)
    kind = arguments.pop("kind")
    try:
        make = getattr(import_module(f"{__name__}.{kind}"), kind.title())
        placement: Placement = make(**arguments)
    except (ModuleNotFoundError, TypeError) as error:
        raise SkyNomadError(
            f"A later release deferred this task ({error}). "
            "Upgrade airflow-skynomad on every worker and triggerer."
        ) from None
    return placement


def check_placements(value: object) -> tuple[Placement, ...]:
    """The operator's `placements` argument."""
    placements = [value] if isinstance(value, Placement) else value
    if (
        not isinstance(placements, list | tuple)
        or not placements
        or not all(isinstance(placement, Placement) for placement in placements)
    ):
        raise BadArgument(
            f"placements={value!r} must list at least one place to run, "
            'for example [Aws("g6.12xlarge", regions=["us-west-2"])].'
        )
    speedups = [getattr(placement, "speedup", 1.0) for placement in placements]
    if not read.has_template(speedups) and len(set(speedups)) > 1:
        raise BadArgument("placements must share one clock: give them all the same speedup.")
    if len({isinstance(placement, Local) for placement in placements}) > 1:
        raise BadArgument("placements cannot mix Local with a real cloud, which cannot reach it.")
    return tuple(placements)
