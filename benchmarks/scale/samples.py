"""This module carries measurements out of the triggerer through a file."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path


@dataclass
class Samples:
    """Samples are the timings that were taken inside the triggerer."""

    lags: list[tuple[float, float]] = field(default_factory=list)
    """When each tick was due, and by how many seconds it was late."""
    waits: list[tuple[float, float]] = field(default_factory=list)
    """When each of the bystander's calls to Airflow was made, and its seconds."""
    calls: list[float] = field(default_factory=list)
    """When each of the jobs' calls to Airflow was made."""
    collections: list[tuple[float, float]] = field(default_factory=list)
    """When each full garbage collection ended, and its seconds of processor time."""
    asking_since: float | None = None
    """When the bystander made a call that has no answer yet."""

    def append_to(self, path: Path) -> None:
        with path.open("a") as file:
            file.write(json.dumps(vars(self)) + "\n")


def read_samples(path: Path) -> Samples:
    """Return the samples in the file's complete lines.

    An unanswered call counts its wait so far.
    """
    whole = Samples()
    for line in path.read_text().split("\n")[:-1] if path.exists() else ():
        part = Samples(**json.loads(line))
        whole.lags += part.lags
        whole.waits += part.waits
        whole.calls += part.calls
        whole.collections += part.collections
        whole.asking_since = part.asking_since
    if whole.asking_since:
        whole.waits.append((whole.asking_since, max(0.0, whole.lags[-1][0] - whole.asking_since)))
    return whole
