"""This module decides where an input's files go on the machine."""

from __future__ import annotations

from pathlib import Path

from airflow_skynomad.checkpoints.store import is_inside

READ_ONLY = 0o444


class BadInput(Exception):
    """An input object's key cannot be used as a file's path inside the input's directory."""


def path_in(folder: Path, path: str) -> Path:
    """Return `folder / path`, or raise `BadInput` if that would lead outside the folder."""
    if not is_inside(path):
        raise BadInput(f"the input {path!r} is not a path inside its directory. Rename it.")
    return folder / path
