"""What the planner is told beyond what a policy is shown."""

from __future__ import annotations

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from typing import NamedTuple

from airflow_skynomad.policy.model import Pool, Zone


class Margins(NamedTuple):
    """How much of the job's window is kept for an overrun and for sold-out on-demand."""

    spare_hours: float
    """This much is kept whatever happens, and the task log's guarantee is made of it."""
    shared_hours: float = 0.0
    """This much more is kept while the job waits or changes machine, and lent to unsaved work."""
    first_save_by_hours: float = 0.0
    """Nothing more is lent to a job that has done this much work without ever saving."""


class Faults(NamedTuple):
    """The offers that are not worth waiting for, which are hidden from the policy."""

    unfit_zones: Set[Zone] = frozenset()
    """The machine image cannot work in these."""
    resting_zones: Set[Zone] = frozenset()
    """A machine has lately failed to boot in these."""
    barred_pools: Set[Pool] = frozenset()
    """These have refused for a reason that will not pass soon, or are reservations in full use."""
    broken_reservations: Set[str] = frozenset()
    """These keep handing out a faulty GPU."""


@dataclass(slots=True)
class Conditions:
    """What the loop has observed of refusals, faults and queues, and what it has settled."""

    faults: Faults = field(default_factory=Faults)
    blocked_pools: Set[Pool] = frozenset()
    """These refused a moment ago or cannot reach their bucket, so they cannot be asked just now."""
    freeing_pools: Set[Pool] = frozenset()
    """These reservations are full, but will have room once machines there have shut down."""
    idle_hours: float = 0.0
    """How long the job has been without a machine. It is only set beside `freeing_pools`."""
    contested_pools: Set[Pool] = frozenset()
    """A task with less slack is waiting for the quota of these."""
    give_way_reason: str | None = None
    """This is set if a task with less slack needs the job's machine, and the job can spare it."""
    can_resume: bool = True
    """This is false while the checkpoint's bucket is out of reach."""
    is_moving: bool = False
    """The job's machine is still waiting for its checkpoint, or is saving before a pause."""
    queued_pool: Pool | None = None
    """Where the job has a request in a cloud's queue."""
    turn_reason: str | None = None
    """This is set once that request has been given a machine."""
    is_queue_blocked: bool = False
    """The cloud has said that it has no machine free for that request."""
    cluster_stay_hours: float = math.inf
    """How long the job can expect to keep its pods on a cluster."""
    queue_hours: float = 0.0
    """How long a request may stay in a cloud's queue."""
    evictions: int = 0
    """How many running machines the safety net has taken away."""
    margins: Margins | None = None
    """This is None until a plan has settled them."""
    error_hours: float = 0.0
    """How much longer than its estimate the job may be, of which it may have used some."""
    sellout_hours: float = 0.0
    """How long on-demand stays sold out."""
    sold_out_ages_hours: Mapping[Zone, float] = field(default_factory=dict)
    """How long ago each zone last refused on-demand, unless it has sold some since."""
