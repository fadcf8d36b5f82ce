"""Notes are small records that tasks share in the home bucket."""

from __future__ import annotations

import asyncio
import json
import math
from collections.abc import Callable
from typing import Any

from airflow_skynomad.checkpoints.checksum import load_checked, with_checksum
from airflow_skynomad.checkpoints.store import Conflict
from airflow_skynomad.scheduler.world import Notes

FORMAT = 1
WRITE_TRIES = 5
NOTE_SECONDS = 5.0
"""Updating a note may delay a job by at most this long."""

Note = dict[str, Any]


async def amend(notes: Notes, key: str, change: Callable[[Note], Note]) -> Note:
    """Apply `change` to a stored note and return the result, retrying after a conflict.

    A note that is damaged, or that `change` rejects, is replaced. A note from a later release is
    left alone.
    """
    async with asyncio.timeout(NOTE_SECONDS):
        return await _amend(notes, key, change)


async def _amend(notes: Notes, key: str, change: Callable[[Note], Note]) -> Note:
    for _ in range(WRITE_TRIES):
        found = await notes.read_note(key)
        try:
            stored = load_checked(found.data, FORMAT, _parse) if found else {"format": FORMAT}
            if stored.pop("format") > FORMAT:
                return change({})
            note = change(stored)
        except (ValueError, TypeError, KeyError, AttributeError):
            stored, note = None, change({})
        if note == stored:
            return note
        data = with_checksum(json.dumps({"format": FORMAT, **note}).encode())
        try:
            await notes.swap_note(key, data, found.version if found else None)
        except Conflict:
            continue
        return note
    raise Conflict(key)


def _parse(data: bytes) -> Any:
    return json.loads(data, parse_float=_finite, parse_constant=_finite)


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(text)
    return number
