"""The types with which a provider answers `skynomad setup`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol


@dataclass(frozen=True)
class SetupOptions:
    """The flags that `skynomad setup` was given. One that was left out is None."""

    conn_id: str | None = None
    airflow_identity: str | None = None
    project: str | None = None
    region: str | None = None
    namespace: str | None = None
    format: str | None = None


class Need(StrEnum):
    """What has to be done to a resource before it is as we want it."""

    NOTHING = "ok"
    CREATE = "create"
    UPDATE = "update"


class Remark(str):
    """A step's `make` returns one when the user must be told more than that it is done."""


@dataclass(frozen=True)
class Step:
    """One resource that an account needs, with the blocking calls that check it and make it."""

    what: str
    look: Callable[[], Need]
    make: Callable[[Need], object]


class Setup(Protocol):
    """The set-up of one account."""

    account: str
    """The account's name in words, such as "AWS account 123456789012"."""

    def steps(self) -> list[Step]:
        """Return the resources that the account needs, in the order in which to make them."""


def need_of(found: object, wanted: object) -> Need:
    """Return what turns the resource that was `found`, or None, into the one that is `wanted`."""
    return Need.CREATE if found is None else Need.NOTHING if found == wanted else Need.UPDATE
