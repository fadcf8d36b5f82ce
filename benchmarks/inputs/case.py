"""This module describes the files that one benchmark job moves, and what is measured."""

from __future__ import annotations

import functools
import random
from dataclasses import dataclass

USER_BUCKET = "lake"
ROUTES = {
    "same-region": "same region",
    "other-region": "another region",
    "other-cloud": "another cloud",
    "outputs": "outputs",
}


@dataclass(frozen=True)
class Case:
    """A case says how many files a benchmark job moves, by which route and over what network."""

    cloud: str
    """Where the user's bucket is: `aws` or `gcp`."""
    route: str
    files: int
    file_bytes: int
    latency_seconds: float
    gb_per_second: float
    has_key: bool = True
    """Whether Google's connection has a private key to sign with."""


@dataclass(frozen=True)
class Measured:
    """This holds the time and the resources that one benchmark job used."""

    seconds: float
    estimate_seconds: float
    driver_cpu_seconds: float
    agent_cpu_seconds: float
    driver_bytes: int
    agent_bytes: int
    """The peak resident memory of the driver and of the agent."""
    lag_seconds: float
    """The longest that the driver's event loop kept a timer waiting."""


def name(number: int) -> str:
    return f"{number // 1000:04}/{number:07}.bin"


def content(number: int, size: int) -> bytes:
    """Return a file's bytes, of which the first eight differ from those of every other."""
    return (number.to_bytes(8, "little") + _block(size))[:size]


@functools.cache
def _block(size: int) -> bytes:
    return random.Random(0).randbytes(size)
