"""This module keeps shards from overwriting each other's results that have the same name.

Only results that are not named after their input file can clash, such as `results.jsonl`. Shards
take their turns in one list, and the first to claim a name keeps it. Every call blocks.
"""

from __future__ import annotations

import contextlib
import random
import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from airflow_skynomad.checkpoints.checksum import Damaged
from airflow_skynomad.checkpoints.store import Conflict, Store
from airflow_skynomad.scheduler.storage.shards.finished import from_text, hash_of, to_text
from airflow_skynomad.scheduler.storage.shards.records import (
    FORMAT,
    decode_record,
    encode_record,
    read_record,
    write_record,
)

_EARLIER = "earlier"
"""Result names that earlier runs delivered are reserved under this owner, who comes first."""


@dataclass(frozen=True)
class _Claim:
    names: str
    format: int = FORMAT


@dataclass(frozen=True)
class _Turns:
    claims: tuple[str, ...] = ()
    format: int = FORMAT


def reserve(store: Store, prefix: str, hashes: Iterable[int]) -> None:
    """Reserve the names that earlier runs have delivered. Call this before any shard starts."""
    write_record(store, f"{prefix}claims/{_EARLIER}.json", _Claim(to_text(hashes)))


def taken_names(store: Store, prefix: str, claim: str, names: Collection[str]) -> set[str]:
    """Claim some names, and return those that others have claimed first. It is safe to repeat."""
    if not names:
        return set()
    ours = {hash_of(name): name for name in names}
    write_record(store, f"{prefix}claims/{claim}.json", _Claim(to_text(ours)))
    taken = set[str]()
    try:
        for each in (_EARLIER, *_claims_before(store, f"{prefix}turns.json", claim)):
            if not (found := read_record(store, f"{prefix}claims/{each}.json", _Claim)):
                return set(names)
            taken.update(ours[name] for name in from_text(found.names) if name in ours)
    except Damaged:  # Any of them may be taken, and another name loses nothing.
        return set(names)
    return taken


def _claims_before(store: Store, key: str, claim: str) -> tuple[str, ...]:
    while True:
        found = store.read(key)
        claims = decode_record(found.data, _Turns, key).claims if found else ()
        if claim in claims:
            return claims[: claims.index(claim)]
        with contextlib.suppress(Conflict):
            store.swap(
                key, encode_record(_Turns((*claims, claim))), found.version if found else None
            )
            return claims
        time.sleep(random.random())
