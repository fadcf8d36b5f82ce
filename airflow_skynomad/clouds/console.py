"""This module reads machines' serial consoles, to explain a boot that never reached the bucket."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from airflow_skynomad.policy.model import Region

FAILED = "skynomad-boot-failed:"
"""A failing boot script starts each line of its error on the console with this marker."""
MOST_NODES = 16
"""Consoles are read for at most this many nodes of a gang."""
TAIL_LINES = 8

_UNPRINTABLE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x09\x0b-\x1f\x7f]")


@dataclass(frozen=True)
class Console:
    """A `Console` summarises a launch's console output: its boot error, or else its last lines."""

    failure: str = ""
    """This is the boot script's error message, or empty if it has not failed."""
    tail: str = ""


@runtime_checkable
class HasConsole(Protocol):
    """A cloud implements this if it can read its machines' console output."""

    async def console(self, region: Region, token: str) -> Console:
        """Return what is left of a launch's console output. Raise `Refused` if access is denied."""


def read_consoles(texts: Sequence[str]) -> Console:
    """Return the first boot error in the nodes' console texts, or else one node's last lines."""
    tail = ""
    for text in texts:
        lines = [line.strip() for line in _UNPRINTABLE.sub("", text).split("\n") if line.strip()]
        if said := [line.partition(FAILED)[2].strip() for line in lines if FAILED in line]:
            return Console(failure="\n".join(dict.fromkeys(said)))
        tail = tail or "\n".join(line[:300] for line in lines[-TAIL_LINES:])
    return Console(tail=tail)
