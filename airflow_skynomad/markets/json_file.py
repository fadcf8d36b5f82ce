"""This module reads JSON files in whichever encoding an editor saved them."""

from __future__ import annotations

import json
import unicodedata
from pathlib import Path

from airflow_skynomad.errors import BadArgument
from airflow_skynomad.markets.spreadsheet import read_text


def read_json(path: Path, shape: str) -> object:
    """Return the parsed file, or raise `BadArgument` if it is invalid or repeats a key.

    `shape` describes the expected contents, and is appended to the error message.
    """
    text = unicodedata.normalize("NFC", read_text(path))
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise BadArgument(
            f"{path}, line {error.lineno}, column {error.colno}: not JSON ({error.msg}). {shape}"
        ) from None
    except (ValueError, RecursionError) as error:
        raise BadArgument(f"{path} cannot be read: {error}. {shape}") from None


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    members: dict[str, object] = {}
    for key, value in pairs:
        if key in members:
            raise ValueError(f"it has two values for {key!r}")
        members[key] = value
    return members
