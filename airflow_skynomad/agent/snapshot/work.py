"""Finds when the job last saved its work. The deadline guarantee counts only work up to then."""

from __future__ import annotations

from airflow_skynomad.agent import names
from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.agent.snapshot.history import Files


def outputs_are_saves(program: Program) -> bool:
    """Return whether the job's outputs are its checkpoint, since both have the same folder."""
    return program.output_dir is not None and program.output_dir == program.checkpoint_dir


def saved_at(files: Files, changed: Files, outputs: set[str]) -> float | None:
    """Return when the job last wrote a changed file that counts as work, or None if none does.

    A trajectory beside a checkpoint does not count. A database and finished output tables count,
    unless the job also makes ordinary saves.
    """
    if not (changed or outputs):
        return None
    plain = {p: v for p, v in files.items() if not (v.is_stream or v.is_log)}
    makes_saves = any(v.is_repeat and not v.is_open for v in plain.values())
    has_save = not all(map(names.is_document, plain))
    times = [
        v.at
        for v in changed.values()
        if not (v.is_stream and (makes_saves or (has_save and v.appends == v.changes)))
    ]
    if not (makes_saves or any(v.series for v in plain.values())):
        times += [files[path].at for path in outputs]
    return max(times, default=None)
