"""JSON files as editors save them."""

from __future__ import annotations

import json
import unicodedata
from pathlib import Path

from airflow_skynomad.errors import BadArgument
from airflow_skynomad.markets.spreadsheet import read_text


def read_json(path: Path, shape: str) -> object:
    """`shape` ends each error, and says what the file should look like."""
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
