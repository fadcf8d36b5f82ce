"""This module defines the types with which a provider implements `skynomad setup`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol


@dataclass(frozen=True)
class SetupOptions:
    """`SetupOptions` holds the flags given to `skynomad setup`. An omitted flag is None."""

    conn_id: str | None = None
    airflow_identity: str | None = None
    project: str | None = None
    region: str | None = None
    namespace: str | None = None
    format: str | None = None


class Need(StrEnum):
    """A `Need` says whether set-up must create a resource, update it or leave it alone."""

    NOTHING = "ok"
    CREATE = "create"
    UPDATE = "update"


class Remark(str):
    """A `Remark` is a note for the user, which a set-up step's `make` may return."""


@dataclass(frozen=True)
class Step:
    """A `Step` is one resource that an account needs, with blocking calls to check and make it."""

    what: str
    look: Callable[[], Need]
    make: Callable[[Need], object]


class Setup(Protocol):
    """A `Setup` lists the steps that prepare one cloud account for jobs."""

    account: str
    """This names the account for the user, such as "AWS account 123456789012"."""

    def steps(self) -> list[Step]:
        """Return the resources that the account needs, in the order in which to make them."""


def need_of(found: object, wanted: object) -> Need:
    """Return whether to create, update or keep a resource. `found` is None if it is missing."""
    return Need.CREATE if found is None else Need.NOTHING if found == wanted else Need.UPDATE
