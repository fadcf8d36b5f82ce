"""This module emulates both clouds' machines. There is always capacity, and none is preempted."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any


@dataclass
class Machine:
    """A machine is the record of one emulated instance on either cloud."""

    name: str
    place: str
    """An AWS region, or a Google Cloud zone."""
    tags: dict[str, str]
    resource: dict[str, Any] = field(default_factory=dict)
    """The instance as it was sent to Compute Engine, which each listing returns."""
    launched: str = field(default_factory=lambda: datetime.now(UTC).isoformat())
    ended_at: float | None = None

    @property
    def job(self) -> str:
        return self.tags["skynomad-job"]

    def end(self) -> None:
        self.ended_at = self.ended_at or time.time()
