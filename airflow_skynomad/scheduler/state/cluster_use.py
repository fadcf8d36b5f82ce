"""This module records a job's time on its team's own cluster."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from airflow_skynomad.policy.model import Region

PRIOR_STAY_SECONDS = 4 * 3600.0
"""This is added to the job's time on a cluster, so that one early eviction does not dominate."""


@dataclass
class ClusterUse:
    """This sums up a job's time, cost and work on its team's own cluster."""

    seconds: float = 0.0
    usd: float = 0.0
    work_seconds: float = 0.0
    """This is the work done on the cluster that was not lost."""
    preemptions: int = 0
    regions: list[Region] = field(default_factory=list)
    """These are the clusters in which the job has queued."""

    @property
    def stay_seconds(self) -> float:
        """Return the job's expected time between evictions, or infinity if it has had none."""
        if not self.preemptions:
            return math.inf
        return (self.seconds + PRIOR_STAY_SECONDS) / self.preemptions
