"""How much of a job's work a snapshot holds. The deadline is kept from this."""

from __future__ import annotations

from airflow_skynomad.agent import names
from airflow_skynomad.agent.snapshot.history import Version


def saved_at(files: dict[str, Version], new: set[str]) -> float | None:
    """The last write of a save among the `new` files, or None if they hold none.

    A trajectory beside a checkpoint is no save. A database is, unless the job makes others.
    """
    plain = {p: v for p, v in files.items() if not (v.is_stream or v.is_log)} if new else {}
    makes_saves = any(v.is_repeat and not v.is_open for v in plain.values())
    has_save = not all(map(names.is_document, plain))
    times = (
        v.at
        for v in (files[path] for path in new)
        if not (v.is_stream and (makes_saves or (has_save and v.appends == v.changes)))
    )
    return max(times, default=None)
