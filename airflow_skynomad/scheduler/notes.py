"""Small records that tasks share. They are only knowledge: a job runs the same without them."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

from airflow_skynomad.checkpoints.store import Conflict
from airflow_skynomad.scheduler.world import Notebook

FORMAT = 1
WRITE_TRIES = 5

Note = dict[str, Any]


async def amend(notebook: Notebook, key: str, change: Callable[[Note], Note]) -> Note:
    """Apply `change` to what is stored, again if another writer came between. The result.

    A note that `change` cannot make sense of is replaced. One of a later release is left alone.
    """
    for _ in range(WRITE_TRIES):
        found = await notebook.read_note(key)
        try:
            stored = json.loads(found.data) if found else {"format": FORMAT}
            if stored.pop("format") > FORMAT:
                return change({})
            note = change(stored)
        except (ValueError, TypeError, KeyError, AttributeError):
            stored, note = None, change({})
        if note == stored:
            return note
        data = json.dumps({"format": FORMAT, **note}).encode()
        try:
            await notebook.swap_note(key, data, found.version if found else None)
        except Conflict:
            continue
        return note
    raise Conflict(key)
