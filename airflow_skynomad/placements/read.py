"""Readers of a placement's fields. Each returns the value to keep, or raises `ValueError`."""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any


def has_template(value: object) -> bool:
    if isinstance(value, str):
        return "{{" in value or "{%" in value
    if isinstance(value, Mapping):
        value = list(value.values())
    return isinstance(value, list | tuple) and any(map(has_template, value))


def has_reference(value: object) -> bool:
    """To what Airflow resolves later: an XComArg, a DAG's param or a literal()."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return any(map(has_reference, value))
    return hasattr(value, "resolve") and not isinstance(value, os.PathLike)


def plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return list(value) if isinstance(value, tuple) else value


def optional(read: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: None if value is None else read(value)


def text(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError
    return value


def flag(value: object) -> bool:
    if str(value) not in ("True", "False"):  # A rendered template is text.
        raise ValueError
    return str(value) == "True"


def switch(value: object) -> bool | None:
    """Off is None, which is not stored, so an earlier release can still run the task."""
    return flag(value) or None


def path(value: Any) -> str:
    # Absolute, because the worker and the triggerer need not share a working directory.
    return os.path.abspath(os.path.expanduser(text(os.fspath(value))))


def names(value: Iterable[object]) -> tuple[str, ...]:
    if isinstance(value, str):
        value = value.split(",")
    if isinstance(value, set | frozenset):
        value = sorted(value)
    found = tuple(dict.fromkeys(text(name).strip() for name in value))
    if not found:
        raise ValueError
    return found


def not_negative(value: Any) -> float:
    if isinstance(value, bool) or not 0 <= float(value) < math.inf:
        raise ValueError
    return float(value)


def positive(value: Any) -> float:
    if not not_negative(value):
        raise ValueError
    return float(value)


def matching(pattern: str) -> Callable[[object], str]:
    def read(value: object) -> str:
        if not re.fullmatch(pattern, text(value)):
            raise ValueError
        return text(value)

    return read


def each(pattern: str) -> Callable[[Any], tuple[str, ...]]:
    return lambda value: tuple(map(matching(pattern), names(value)))


def whole(value: Any) -> int:
    if positive(value) % 1:
        raise ValueError
    return int(float(value))


def mapping(read: Callable[[Any], Any]) -> Callable[[Any], dict[str, Any]]:
    return lambda value: {text(key): read(item) for key, item in dict(value).items()}


def web_url(value: object) -> str:
    """With no password, since a machine's user data is no place for one."""
    return matching(r"https?://[\w.-]+(:\d+)?(/[\w./~+-]*)?")(text(value).strip())


def json_object(value: object) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError
    return dict(json.loads(json.dumps(dict(value), allow_nan=False)))


def price(value: Any) -> float | dict[str, float]:
    """One price, or one for each region."""
    return mapping(positive)(value) if isinstance(value, Mapping) else positive(value)
