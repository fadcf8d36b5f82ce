"""This module adds a checksum to a stored JSON object, so that damage to it can be detected.

The checksum is an ordinary first field, so a release that does not know it can read the record.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable
from typing import Any

_FIELD = "#crc32"
_OPENING = b'{"#crc32":"'
_LENGTH = len(_OPENING) + len(b'01234567"')
_MISMATCH = "it does not match its checksum"


class Damaged(ValueError):
    """A stored record is truncated or altered, so reading it again cannot help."""


def with_checksum(data: bytes) -> bytes:
    """Add a checksum to the text of a JSON object."""
    rest = b"}" if data == b"{}" else b"," + data[1:]
    return _start_for(rest) + rest


def load_checked(
    data: bytes, known_format: int | None = None, loads: Callable[[bytes], Any] = json.loads
) -> dict[str, Any]:
    """Return the fields of a JSON object, or raise `Damaged`.

    A record without a checksum is accepted, since earlier releases wrote none. One whose format is
    newer than `known_format` is returned, and the caller must refuse it.
    """
    is_as_written = data.startswith(_OPENING)
    if is_as_written and not data.startswith(_start_for(memoryview(data)[_LENGTH:])):
        raise Damaged(_MISMATCH)
    try:
        stored = loads(data)
    except ValueError:
        raise Damaged("it is not whole JSON") from None
    if not isinstance(stored, dict) or not isinstance(stored.get("format", 0), int):
        raise Damaged("it is not a record")
    is_newer = known_format is not None and stored.get("format", 0) > known_format
    if next(iter(stored), None) == _FIELD and not (is_as_written or is_newer):
        raise Damaged(_MISMATCH)  # Another program has reformatted it.
    stored.pop(_FIELD, None)
    return stored


def _start_for(rest: bytes | memoryview) -> bytes:
    return _OPENING + b'%08x"' % zlib.crc32(rest)
