"""This module converts a function's arguments and return value to JSON and back.

It is shipped with `call.py`, so it runs on Python 3.8 with the standard library alone. Plain data
is plain JSON, which every release reads. Anything else is a dict with the key `KIND`. Nothing is
pickled, so what a machine sends cannot run code on a worker.
"""

from __future__ import annotations

import base64
import contextlib
import dataclasses
import datetime as dt
import enum
import io
import os
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from importlib import import_module
from pathlib import Path
from typing import Any
from uuid import UUID

KIND = "__skynomad__"
_COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset}


def tagged(kind: str, *parts: Any) -> dict[str, Any]:
    """Return the JSON form of a value that is not plain data: its kind and its parts."""
    return {KIND: kind, "parts": list(parts)}


def encode(value: Any, *, for_xcom: bool = False) -> Any:
    """Return a value as JSON data, or raise `TypeError`. `for_xcom` refuses what no XCom holds."""

    def inner(item: Any) -> Any:
        return encode(item, for_xcom=for_xcom)

    library = type(value).__module__.partition(".")[0]
    if isinstance(value, enum.Enum):
        return inner(value.value)
    if library == "numpy" and getattr(value, "shape", None) == () and value.dtype.kind in "biuf":
        return value.item()
    if value is None or isinstance(value, (str, int, float)):
        return value
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and key != KIND for key in value):
            return {key: inner(item) for key, item in value.items()}
        return tagged("dict", *([inner(key), inner(item)] for key, item in value.items()))
    for name, collection in _COLLECTIONS.items():
        if isinstance(value, collection):
            return tagged(name, *map(inner, value))
    if found := _scalar(value, library) or (not for_xcom and _argument_only(value)):
        return found
    if isinstance(value, Sequence) and not isinstance(value, (bytes, bytearray)):
        return list(map(inner, value))  # The results of a mapped task come as a lazy sequence.
    if (fields := _fields(value)) is not None:
        kind = type(value)
        version = getattr(kind, "__version__", 0)
        return tagged("object", kind.__module__, kind.__qualname__, version, inner(fields))
    raise TypeError(f"it holds a {type(value).__name__}")


def _scalar(value: Any, library: str) -> dict[str, Any] | None:
    is_pendulum = library == "pendulum"
    if isinstance(value, dt.datetime):
        zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "name", None)
        return tagged("datetime", dt.datetime.isoformat(value), zone, is_pendulum)
    if isinstance(value, dt.date):
        return tagged("date", dt.date.isoformat(value), is_pendulum)
    if isinstance(value, dt.timedelta):
        return tagged("timedelta", value.total_seconds())
    if isinstance(value, dt.tzinfo):
        zone = getattr(value, "key", None) or getattr(value, "name", None)
        offset = value.utcoffset(dt.datetime.now()) or dt.timedelta(0)
        return tagged("timezone", zone, offset.total_seconds())
    if isinstance(value, (Decimal, UUID)):
        return tagged("decimal" if isinstance(value, Decimal) else "uuid", str(value))
    if library == "pandas" and hasattr(value, "to_parquet"):
        return tagged("dataframe", base64.b64encode(value.to_parquet()).decode())
    return None


def _argument_only(value: Any) -> dict[str, Any] | None:
    if isinstance(value, (bytes, bytearray)):
        return tagged("bytes", base64.b64encode(value).decode())
    if isinstance(value, dt.time):
        return tagged("time", value.isoformat())
    if isinstance(value, os.PathLike) and "://" not in str(value):
        return tagged("path", os.fsdecode(value))
    return None


def _fields(value: Any) -> Any:
    """Return the fields that Airflow would serialize for an object of a user's class, or None."""
    kind = type(value)
    if hasattr(kind, "model_dump"):
        return value.model_dump()
    if hasattr(kind, "serialize") and hasattr(kind, "deserialize"):
        return value.serialize()
    if dataclasses.is_dataclass(kind):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(kind) if f.init}
    if (attributes := getattr(kind, "__attrs_attrs__", None)) is not None:
        return {a.name.lstrip("_"): getattr(value, a.name) for a in attributes if a.init}
    return None


def decode(data: Any, readers: Mapping[str, Callable[..., Any]]) -> Any:
    """Rebuild a value from its JSON data. `readers` adds decoders for further kinds of value."""
    if isinstance(data, list):
        return [decode(item, readers) for item in data]
    if not isinstance(data, dict):
        return data
    if KIND not in data:
        return {key: decode(item, readers) for key, item in data.items()}
    kind, parts = data[KIND], decode(data["parts"], readers)
    if kind in _COLLECTIONS:
        return _COLLECTIONS[kind](parts)
    return (readers.get(kind) or _READERS[kind])(*parts)


def _timezone(name: str | None, offset_seconds: float) -> Any:
    """Return the named time zone, or a fixed offset if this machine does not know the name."""
    if name:
        with contextlib.suppress(ImportError, KeyError, ValueError):
            return import_module("zoneinfo").ZoneInfo(name)
    return dt.timezone(dt.timedelta(seconds=offset_seconds))


def _datetime(text: str, zone: str | None, is_pendulum: bool) -> Any:
    value = dt.datetime.fromisoformat(text)
    if zone and (offset := value.utcoffset()) is not None:
        value = value.astimezone(_timezone(zone, offset.total_seconds()))
    if is_pendulum:
        with contextlib.suppress(ImportError):
            return import_module("pendulum").instance(value, tz=None)
    return value


def _date(text: str, is_pendulum: bool) -> Any:
    if is_pendulum:
        with contextlib.suppress(ImportError):
            return import_module("pendulum").Date.fromisoformat(text)
    return dt.date.fromisoformat(text)


def _dataframe(text: str) -> Any:
    return import_module("pandas").read_parquet(io.BytesIO(base64.b64decode(text)))


_READERS: dict[str, Callable[..., Any]] = {
    "bytes": base64.b64decode,
    "dataframe": _dataframe,
    "date": _date,
    "datetime": _datetime,
    "decimal": Decimal,
    "dict": lambda *pairs: dict(pairs),
    "path": Path,
    "time": dt.time.fromisoformat,
    "timedelta": lambda seconds: dt.timedelta(seconds=seconds),
    "timezone": _timezone,
    "uuid": UUID,
}
