"""Dataclasses to JSON and back, with the standard library alone, as the agent must."""

from __future__ import annotations

import dataclasses
import functools
import json
import types
import typing
from enum import Enum
from typing import Any, TypeVar

T = TypeVar("T")


def encode(record: Any) -> bytes:
    return json.dumps(record, default=vars, separators=(",", ":")).encode()


def decode(kind: type[T], data: bytes | str) -> T:
    """Unknown fields are ignored and absent ones take their default, so releases can differ."""
    return typing.cast(T, _build(kind, json.loads(data)))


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
