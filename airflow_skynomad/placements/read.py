"""This module converts and checks the values of a placement's fields.

Each reader returns the value to keep, or raises `ValueError` or `TypeError`. `Placement._check`
words the message. Pydantic is not used, because any field may hold a template until it is rendered,
which would need a wrapper around every field's type.
"""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any


def has_template(value: object) -> bool:
    """Return whether a value, or anything nested in it, is text with a Jinja template."""
    if isinstance(value, str):
        return "{{" in value or "{%" in value
    if isinstance(value, Mapping):
        value = list(value.values())
    return isinstance(value, list | tuple) and any(map(has_template, value))


def has_reference(value: object) -> bool:
    """Return whether a value holds an XComArg, a DAG param or a literal() to resolve later."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return any(map(has_reference, value))
    return hasattr(value, "resolve") and not isinstance(value, os.PathLike)


def plain(value: object) -> object:
    """Return a value with its mappings as dicts and its tuples as lists, ready for JSON."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return list(value) if isinstance(value, tuple) else value


def optional(read: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return a reader that keeps None, and passes any other value to `read`."""
    return lambda value: None if value is None else read(value)


def text(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError
    return value


def flag(value: object) -> bool:
    """Return a boolean, given as one or as exactly "True" or "False", as a template renders it."""
    if str(value) not in ("True", "False"):
        raise ValueError
    return str(value) == "True"


def switch(value: object) -> bool | None:
    """Return True, or None for False. None is not stored, so an older release can load the task."""
    return flag(value) or None


def path(value: Any) -> str:
    # Absolute, because the worker and the triggerer need not share a working directory.
    return os.path.abspath(os.path.expanduser(text(os.fspath(value))))


def names(value: Iterable[object]) -> tuple[str, ...]:
    """Return the distinct names in a list, a set or comma-separated text. There must be one."""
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
    """Return a reader that accepts only text that fully matches a regular expression."""

    def read(value: object) -> str:
        if not re.fullmatch(pattern, text(value)):
            raise ValueError
        return text(value)

    return read


def each(pattern: str) -> Callable[[Any], tuple[str, ...]]:
    """Return a reader for a list of names that must all match a regular expression."""
    return lambda value: tuple(map(matching(pattern), names(value)))


def whole(value: Any) -> int:
    """Return a whole number above zero as an int."""
    if positive(value) % 1:
        raise ValueError
    return int(float(value))


def mapping(read: Callable[[Any], Any]) -> Callable[[Any], dict[str, Any]]:
    """Return a reader for a dict with text keys, whose values `read` converts."""
    return lambda value: {text(key): read(item) for key, item in dict(value).items()}


def web_url(value: object) -> str:
    """Return an HTTP or HTTPS URL. A password is refused, since it would end up in user data."""
    return matching(r"https?://[\w.-]+(:\d+)?(/[\w./~+-]*)?")(text(value).strip())


def json_object(value: object) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError
    return dict(json.loads(json.dumps(dict(value), allow_nan=False)))


def price(value: Any) -> float | dict[str, float]:
    """Return a positive number, or a dict of positive numbers, such as prices by region."""
    return mapping(positive)(value) if isinstance(value, Mapping) else positive(value)
