"""Finds the provider of each kind of placement, ours too, through its package's entry point."""

from __future__ import annotations

import functools
import logging
from importlib import metadata
from typing import TYPE_CHECKING, Any

from airflow_skynomad.errors import BadArgument

if TYPE_CHECKING:
    from airflow_skynomad.clouds.provider import Provider

GROUP = "airflow_skynomad.clouds"

log = logging.getLogger("airflow_skynomad")


@functools.cache
def _entry_points() -> dict[str, metadata.EntryPoint]:
    return {entry.name: entry for entry in metadata.entry_points(group=GROUP)}


def installed_kinds() -> list[str]:
    """Return the names of the installed providers, in alphabetical order."""
    return sorted(_entry_points())


@functools.cache
def provider_of(kind: str) -> Provider[Any]:
    """Return the provider of a kind of placement, or raise `BadArgument` if it cannot be loaded."""
    if not (entry := _entry_points().get(kind)):
        raise BadArgument(
            f"No installed package has an entry point {kind!r} in the group {GROUP}. Install or "
            "upgrade that cloud's package with pip, on every worker and triggerer."
        )
    try:
        provider: Provider[Any] = entry.load()()
        if provider.placement.kind != kind:
            raise ValueError(f"its placement's kind is {provider.placement.kind!r}")
    except Exception as error:
        raise BadArgument(
            f"The cloud {kind!r} cannot be loaded from {entry.value}: {error}"
        ) from error
    return provider


@functools.cache
def providers() -> dict[str, Provider[Any]]:
    """Return every provider by its kind. A broken one is left out, so that the others work."""
    found = {}
    for kind in installed_kinds():
        try:
            found[kind] = provider_of(kind)
        except BadArgument as error:
            log.warning("%s", error)
    return found


def provider_of_url(url: str) -> Provider[Any] | None:
    """Return the provider whose storage has URLs like this one, or None."""
    scheme = url.partition("://")[0]
    return next((each for each in providers().values() if each.url_scheme == scheme), None)
