"""This module reads operations, which are Compute Engine's records of requested changes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from airflow_skynomad.clouds.gcp import listings
from airflow_skynomad.clouds.gcp.clients import Clients


@dataclass(frozen=True)
class Failure:
    """A `Failure` is one error of a Compute Engine operation."""

    code: str
    message: str
    reasons: tuple[str, ...]


@dataclass(frozen=True)
class Operation:
    """An `Operation` says whether a requested change has finished, and with which errors."""

    name: str
    is_done: bool
    errors: tuple[Failure, ...]


def read_operation(answer: Any) -> Operation:
    errors = answer.get("error", {}).get("errors", ())
    return Operation(answer["name"], answer.get("status") == "DONE", tuple(map(_failure, errors)))


def failed_insert(clients: Clients, zone: str, machine: str) -> Operation | None:
    """Return the last operation that was to create a machine, if it failed. This call blocks."""
    wanted = f'targetLink eq ".*/instances/{machine}"'
    listed = listings.in_zone(clients, "operations", zone, filter=wanted)
    inserts = [each for each in listed if each.get("operationType") == "insert"]
    last = max(inserts, key=lambda each: each.get("insertTime", ""), default=None)
    return read_operation(last) if last and "error" in last else None


def _failure(error: Any) -> Failure:
    infos = [detail.get("errorInfo", {}) for detail in error.get("errorDetails", ())]
    reasons = tuple(info["reason"] for info in infos if "reason" in info)
    return Failure(error.get("code", ""), error.get("message", ""), reasons)
