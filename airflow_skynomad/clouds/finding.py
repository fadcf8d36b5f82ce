"""One line of `skynomad doctor`."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum


class Health(StrEnum):
    OK = "ok"
    WARNING = "warning"
    """Jobs can run, but at a higher cost or risk; or we could not tell."""
    PROBLEM = "problem"


Verdict = tuple[Health, str, str]
"""A finding's health, detail and fix."""


@dataclass(frozen=True)
class Finding:
    check: str
    """One of: credentials, permissions, quota, image, network, buckets, prices, scores, gpus,
    reservations, launch."""
    region: str | None
    health: Health
    detail: str
    fix: str = ""
