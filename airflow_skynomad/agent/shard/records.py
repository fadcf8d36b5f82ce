"""Defines the records that the driver and a shard's agent exchange.

They refer to an input file by its index in the shard's list of files.
"""

from __future__ import annotations

import base64
import zlib
from collections.abc import Collection
from dataclasses import dataclass, field

FILES_INPUT = "files"
"""The name of the input that holds a shard's files."""
NAMED, UNNAMED = "named/", "unnamed/"
"""A snapshot keeps results named after an input file in one folder, and the rest in the other."""
REPORT = "report.json"
"""The name of the file in a shard's snapshot that says which input files are done."""


@dataclass(frozen=True)
class Assignment:
    """The input files that the driver gives one launch to process."""

    pending: dict[str, int]
    """The index of each file that is still to do, by its path in the input."""
    done: str
    """The indexes of the files that are done already, packed into a string."""


@dataclass(frozen=True)
class SetAside:
    """An input file that the shard has given up on, with the reason and the last output."""

    index: int
    name: str
    why: str
    last_lines: tuple[str, ...] = ()


@dataclass(frozen=True)
class Report:
    """A shard's progress, which says which input files are done, failing or given up on."""

    done: str = ""
    """The indexes of the files whose results are complete, packed into a string."""
    set_aside: tuple[SetAside, ...] = ()
    failures: dict[str, int] = field(default_factory=dict)
    """How many times the command has failed when given only one suspect file, by its index."""
    runs: int = 0
    """How many times the command has been started."""
    unnamed: tuple[str, ...] = ()
    """The results that are not named after an input file. Empty until the shard has finished."""


def pack(indexes: Collection[int]) -> str:
    """Return a set of small numbers as text, which is short if they come in runs."""
    flags = bytearray(max(indexes, default=-1) + 1)
    for index in indexes:
        flags[index] = 1
    return base64.b64encode(zlib.compress(flags)).decode() if flags else ""


def unpack(packed: str) -> set[int]:
    """Return the set of numbers that `pack` encoded in a string."""
    flags = zlib.decompress(base64.b64decode(packed)) if packed else b""
    return {index for index, flag in enumerate(flags) if flag}


def with_suffix(path: str, suffix: str) -> str:
    """Return a path with `-suffix` put before its extensions, as in `a/b-suffix.json.gz`."""
    folder, slash, name = path.rpartition("/")
    stem, dot, extensions = name[1:].partition(".")
    return f"{folder}{slash}{name[0]}{stem}-{suffix}{dot}{extensions}"
