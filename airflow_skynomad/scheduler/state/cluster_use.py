"""The record of a job's time on its team's own cluster."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from airflow_skynomad.policy.model import Region

PRIOR_STAY_SECONDS = 4 * 3600.0
"""This is added to the time that the job has had, so that one quick eviction says little."""


@dataclass
class ClusterUse:
    """What a job has done on a cluster, which is kept apart from its saving on spot."""

    seconds: float = 0.0
    usd: float = 0.0
    work_seconds: float = 0.0
    """The work done there that was not lost."""
    preemptions: int = 0
    regions: list[Region] = field(default_factory=list)
    """These are the clusters in which the job has queued."""

    @property
    def stay_seconds(self) -> float:
        """How long the job can expect to keep its next pods."""
        if not self.preemptions:
            return math.inf
        return (self.seconds + PRIOR_STAY_SECONDS) / self.preemptions
