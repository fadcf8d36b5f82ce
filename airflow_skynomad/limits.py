"""This module sets the limits on arguments and flags, which are far above any real use."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import timedelta

from airflow_skynomad.errors import BadArgument


@dataclass(frozen=True)
class Size:
    """A size limits the bytes and items that an argument may hold. Text is measured as UTF-8."""

    text_bytes: int = 4096
    total_bytes: int = 500_000
    items: int = 1000
    advice: str = "Shorten it."


@dataclass(frozen=True)
class Range:
    """A range gives the lowest and the highest value that a numeric argument may have."""

    least: float
    most: float

    def check(self, name: str, value: object) -> None:
        """Raise `BadArgument` if a number, or any number in a dict, is outside the range."""
        for number in value.values() if isinstance(value, Mapping) else [value]:
            if isinstance(number, int | float) and not self.least <= number <= self.most:
                raise BadArgument(
                    f"{name} is {shown(number)}, and must be from {self.least:,} to {self.most:,}."
                )


TEXT = Size()
# Linux starts no process with a word or a variable over 128 KiB, and the agent adds to a script.
COMMAND = Size(120_000, items=20_000, advice="Put it in a file in workdir.")
VARIABLES = Size(120_000, advice="Put it in a file in workdir, or in inputs.")
PLACEMENTS = Size(text_bytes=256_000, total_bytes=5_000_000, items=100)
LAUNCH_OPTIONS = Size(text_bytes=256_000)

NODES = Range(1, 1024)
GPUS = Range(1, 1024)
JOB_KEY = r"[a-z0-9-]{1,30}-[0-9a-f]{16}"
BATCH_FILES = 2_000_000
SHARDS = Range(1, 100_000)
FAILED_FILES = Range(0, 10**12)
CHECKPOINT_GB = Range(0, 1_000_000)
DOLLARS = Range(0, 10**12)
PRICE = Range(0, 10**9)
SPEED = Range(0.001, 1000)
URL_BYTES = 1024
AWS_NETWORK_BYTES = 1800
"""This limits the proxy settings, which appear five times in EC2's 16 KiB of user data."""
DEADLINE_YEARS = (1970, 3000)

PLACEMENT_SIZES = {"launch_options": LAUNCH_OPTIONS, "pod_template": LAUNCH_OPTIONS}
PLACEMENT_RANGES = {
    "accelerators": GPUS,
    "cpus": Range(0.001, 100_000),
    "disk_gb": Range(1, 65_536),  # The largest boot disk that either cloud sells.
    "egress_usd_per_gb": PRICE,
    "flex_start_price": PRICE,
    "memory_gb": Range(0, 1_000_000),
    "on_demand_price": PRICE,
    "speed": SPEED,
    "speedup": Range(0.001, 1_000_000),
    "price": PRICE,
    "spot_price": PRICE,
    "trace_start": Range(0, 10**10),
}

_LONGEST_WORK = timedelta(days=1000)
_ANY = timedelta(0)
DURATIONS = {
    "work": (timedelta(milliseconds=1), _LONGEST_WORK),
    "work_per_file": (timedelta(milliseconds=1), _LONGEST_WORK),
    "actual_work": (timedelta(milliseconds=1), _LONGEST_WORK),
    "margin": (_ANY, _LONGEST_WORK),
    "cold_start": (_ANY, timedelta(days=30)),
    "poll_interval": (timedelta(milliseconds=1), timedelta(days=7)),
}
"""These arguments have a shortest and a longest duration. Others may be up to 1,000 years."""

_DEEPEST = 32
_MOST_BITS = 1000
_FILE_NAME_BYTES = 255
_SHOWN_CHARACTERS = 200


def check_size(name: str, value: object, size: Size = TEXT) -> None:
    """Raise `BadArgument` if a value is too large, is not valid UTF-8 or holds a NUL character.

    The error never quotes the value, which may be huge or a secret.
    """
    total = 0
    for place, text in _texts(name, value, size, _DEEPEST):
        try:
            length = len(text.encode())
        except UnicodeEncodeError as error:
            raise BadArgument(
                f"{place} is not UTF-8 text, at character {error.start + 1}. Decode it from its "
                "own encoding, or pass it as Base64."
            ) from None
        if "\0" in text:
            raise BadArgument(
                f"{place} holds a NUL character, which no process can take. Remove it."
            )
        if length > size.text_bytes:
            raise BadArgument(
                f"{place} has {length:,} bytes, and the limit is {size.text_bytes:,}. {size.advice}"
            )
        if (total := total + length) > size.total_bytes:
            raise BadArgument(
                f"{name} is over the limit of {size.total_bytes:,} bytes in all. {size.advice}"
            )


def _texts(place: str, value: object, size: Size, depth: int) -> Iterator[tuple[str, str]]:
    """Yield each piece of text nested in a value, with a description of where it is."""
    if isinstance(value, str | os.PathLike):
        yield place, os.fsdecode(value)
    elif isinstance(value, int) and value.bit_length() > _MOST_BITS:
        raise BadArgument(f"{place} is a number of over 300 digits, which is beyond every limit.")
    elif isinstance(value, Mapping | list | tuple | set | frozenset):
        if not depth:
            raise BadArgument(f"{place.partition('[')[0]} is nested over {_DEEPEST} levels deep.")
        # Within an item, as in a list that a variable holds as JSON, only the bytes count.
        if depth == _DEEPEST and len(value) > size.items:
            raise BadArgument(f"{place} has {len(value):,} items, and the limit is {size.items:,}.")
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _texts(f"A key of {place}", key, size, depth - 1)
            yield from _texts(f"{place}[{repr(key)[:_SHOWN_CHARACTERS]}]", item, size, depth - 1)


def check_file_names(name: str, path: str | os.PathLike[str]) -> None:
    """Raise `BadArgument` if any part of a path is too long for a file's name."""
    if any(len(part) > _FILE_NAME_BYTES for part in os.fsencode(path).split(b"/")):
        raise BadArgument(f"{name} has a name of more than the limit of {_FILE_NAME_BYTES} bytes.")


def shown(value: object) -> str:
    """Return a value's repr for an error message, shortened and with any credentials hidden."""
    text = without_credentials(repr(value)[: TEXT.text_bytes])
    return text if len(text) <= _SHOWN_CHARACTERS else f"{text[:_SHOWN_CHARACTERS]}..."


def without_credentials(text: str) -> str:
    """Return text with passwords and URL queries hidden. A query may hold a signature."""
    text = re.sub(r"""(?<![\w.%+-])([\w.%+-]+):(?!//)[^\s'"]+@(?!sha256:)""", r"\1:***@", text)
    text = re.sub(r"""://[^\s'"/:@]+@""", "://***@", text)
    return re.sub(r"""(://[^\s'"?]{0,2048}\?)[\w-]+=[^\s'"]*""", r"\1***", text)
