"""This package defines placements, which say where a job may run.

They are plain values that import no cloud SDK, because every DAG parse loads them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

from airflow_skynomad.errors import BadArgument, SkyNomadError, suggest
from airflow_skynomad.limits import shown
from airflow_skynomad.placements import read
from airflow_skynomad.placements.base import Placement
from airflow_skynomad.placements.kinds import installed_kinds, provider_of
from airflow_skynomad.placements.local import Local

__all__ = ["Local", "Placement", "check_placements", "placement_from_dict"]


def placement_from_dict(stored: Mapping[str, Any]) -> Placement:
    """Rebuild a placement from the dict that its `to_dict` returned."""
    arguments = dict(stored)
    kind = arguments.pop("kind")
    make: type[Placement] = provider_of(kind).placement
    try:
        return make(**arguments)
    except TypeError as error:
        raise SkyNomadError(
            f"A later release deferred this task ({error}). "
            "Upgrade airflow-skynomad on every worker and triggerer."
        ) from None


def check_placements(value: object) -> tuple[Placement, ...]:
    """Return the operator's `placements` argument as a tuple, or raise `BadArgument`."""
    given = [value] if isinstance(value, Placement | Mapping) else value
    if (
        not isinstance(given, list | tuple)
        or not given
        or not all(isinstance(each, Placement | Mapping) for each in given)
    ):
        raise BadArgument(
            f"placements={shown(value)} must list at least one place to run, "
            'for example [Aws("g6.12xlarge", regions=["us-west-2"])].'
        )
    placements = [each if isinstance(each, Placement) else _from_user(each) for each in given]
    speedups = [getattr(placement, "speedup", 1.0) for placement in placements]
    if not read.has_template(speedups) and len(set(speedups)) > 1:
        raise BadArgument("placements must share one clock: give them all the same speedup.")
    if len({isinstance(placement, Local) for placement in placements}) > 1:
        raise BadArgument("placements cannot mix Local with a real cloud, which cannot reach it.")
    return tuple(placements)


def _from_user(given: Mapping[str, Any]) -> Placement:
    """Build a placement from a dict that a user wrote. An unknown field is reported as a typo."""
    arguments = dict(given)
    if (kind := arguments.pop("kind", None)) not in installed_kinds():
        raise BadArgument(
            f'placements holds a dict whose "kind" is {kind!r}. It must be one of '
            f"{', '.join(installed_kinds())}, as in a placement's to_dict()."
        )
    make: type[Placement] = provider_of(kind).placement
    known = [field.name for field in fields(make)]
    for name in arguments:
        if name not in known:
            raise BadArgument(
                f"placements: {make.__name__} has no field {name!r}. {suggest(str(name), known)}"
            )
    needed = [
        field.name
        for field in fields(make)
        if field.default in (MISSING, ()) and field.default_factory is MISSING
    ]
    if lacking := [name for name in needed if name not in arguments]:
        raise BadArgument(f"placements: the dict for {make.__name__} lacks {', '.join(lacking)}.")
    return make(**arguments)
