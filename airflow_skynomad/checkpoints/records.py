"""This module converts dataclasses to JSON and back, using only the standard library."""

from __future__ import annotations

import dataclasses
import functools
import json
import types
import typing
from enum import Enum
from typing import Any, TypeVar

from airflow_skynomad.checkpoints.checksum import Damaged, load_checked, with_checksum

T = TypeVar("T")


class NewerFormat(Exception):
    """A later release wrote this record. It is not corrupt, so do not fall back to an older one."""


def encode(record: Any) -> bytes:
    """Return a dataclass as the JSON bytes to store, with a checksum."""
    return with_checksum(as_text(record).encode())


def as_text(record: Any) -> str:
    """Return a dataclass as JSON text without a checksum, so that a script can add fields to it."""
    return json.dumps(record, default=vars, separators=(",", ":"))


def decode(kind: type[T], data: bytes | str) -> T:
    """Build a dataclass from stored JSON, or raise `Damaged` if that is truncated or altered.

    Unknown fields are ignored and absent ones take their default, so that releases can read each
    other's records. A `format` above the dataclass's default raises `NewerFormat`.
    """
    known = getattr(kind, "format", None)
    stored = load_checked(data.encode() if isinstance(data, str) else data, known)
    if known and stored.get("format", known) > known:
        raise NewerFormat(
            f"the launch's {kind.__name__.lower()} record has format {stored['format']}, and this "
            f"release reads up to {known}. Upgrade airflow-skynomad on every worker and triggerer."
        )
    try:
        return typing.cast(T, _build(kind, stored))
    except (ValueError, TypeError, AttributeError) as error:
        raise Damaged(f"it is not a valid record ({error})") from None


@functools.cache
def _fields(kind: type) -> dict[str, Any]:
    return typing.get_type_hints(kind)


def _build(kind: Any, value: Any) -> Any:
    if value is None or kind in (str, int, float, bool):
        return value
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):  # Only `X | None` is supported.
        return _build(arguments[0], value)
    if origin is tuple:
        return tuple(_build(arguments[0], item) for item in value)
    if origin is dict:
        return {key: _build(arguments[1], item) for key, item in value.items()}
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        known = _fields(kind)
        return kind(**{name: _build(known[name], value[name]) for name in known if name in value})
    if issubclass(kind, Enum):
        return kind(value)
    raise TypeError(f"a record cannot hold a {kind}")
