"""These functions read and write a batch's records in the home bucket. Every call blocks."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, TypeVar

from pydantic import TypeAdapter

from airflow_skynomad.agent.shard.records import SetAside
from airflow_skynomad.checkpoints.checksum import Damaged, load_checked, with_checksum
from airflow_skynomad.checkpoints.store import Missing, Store
from airflow_skynomad.errors import SkyNomadError

T = TypeVar("T")

FORMAT = 1


@dataclass(frozen=True)
class Delivered:
    """This records what a shard has delivered, over all of its jobs so far."""

    round: int
    """This numbers the shard's last job, from zero. That job will not be resumed."""
    done: str
    """This holds the indexes of the shard's finished files, packed into a string."""
    set_aside: tuple[SetAside, ...]
    failure: str = ""
    """This says why the shard's last job did not succeed, and is empty if it did."""
    format: int = FORMAT


def write_record(store: Store, key: str, record: object) -> None:
    store.put(key, encode_record(record))


def encode_record(record: object) -> bytes:
    kind: Any = type(record)
    return with_checksum(_codec(kind).dump_json(record))


def read_record(store: Store, key: str, kind: type[T]) -> T | None:
    """Return a stored record, or None if it is missing. Raise `Damaged` if it was altered."""
    try:
        return decode_record(store.get(key), kind, f"{store.url}/{key}")
    except Missing:
        return None


def decode_record(data: bytes, kind: type[T], url: str) -> T:
    try:
        stored = load_checked(data, FORMAT)
        if stored.get("format", FORMAT) > FORMAT:
            raise SkyNomadError(
                f"{url} has format {stored['format']}, and this release reads up to {FORMAT}. "
                "Upgrade airflow-skynomad on every worker and triggerer."
            )
        hashable: Any = kind
        record: T = _codec(hashable).validate_python(stored)
    except ValueError as error:
        why = str(error).partition("\n")[0]
        raise Damaged(f"{url} is damaged ({why})") from None
    return record


@functools.cache
def _codec(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)
