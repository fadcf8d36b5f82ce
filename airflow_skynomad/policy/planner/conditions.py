"""Defines the facts that the planner gets in addition to a policy's `Situation`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from typing import NamedTuple

from airflow_skynomad.policy.model import Pool, Zone


class Margins(NamedTuple):
    """`Margins` say how much time is reserved for an overrun and for sold-out on-demand."""

    spare_hours: float
    """The time that is always reserved. The guarantee in the task log is based on it."""
    shared_hours: float = 0.0
    """Extra time that is reserved while the job waits or moves. Unsaved work may borrow it."""
    first_save_by_hours: float = 0.0
    """A job that has worked this long without a save may no longer borrow the reserved time."""


class Faults(NamedTuple):
    """`Faults` name the failing zones, modes and reservations, which no policy is shown."""

    unfit_zones: Set[Zone] = frozenset()
    """The zones in which the machine image cannot work."""
    resting_zones: Set[Zone] = frozenset()
    """The zones in which a machine has recently failed to boot."""
    barred_pools: Set[Pool] = frozenset()
    """The zones and modes that refused for a lasting reason, and the fully used reservations."""
    broken_reservations: Set[str] = frozenset()
    """The reservations that keep handing out a faulty GPU."""


@dataclass(slots=True)
class Conditions:
    """`Conditions` hold what the loop knows of refusals, faults, queues and the job's margins."""

    faults: Faults = field(default_factory=Faults)
    blocked_pools: Set[Pool] = frozenset()
    """The zones and modes that have just refused a launch, or whose bucket is unreachable."""
    freeing_pools: Set[Pool] = frozenset()
    """The reservations that are full, but will have a place once machines there shut down."""
    idle_hours: float = 0.0
    """How long the job has had no machine, if a reservation is freeing a place. Otherwise 0."""
    contested_pools: Set[Pool] = frozenset()
    """The zones and modes whose quota a task with less slack is waiting for."""
    give_way_reason: str | None = None
    """The reason to give the machine up for a task with less slack, or None to keep it."""
    can_resume: bool = True
    """False while the checkpoint's bucket is unreachable."""
    is_moving: bool = False
    """Whether the job's machine is still waiting for its checkpoint, or is saving before a
    pause."""
    queued_pool: Pool | None = None
    """The zone, mode and queue in which the job has a request waiting, or None."""
    turn_reason: str | None = None
    """The reason to log for taking the queued request's machine. None until it is granted."""
    is_queue_blocked: bool = False
    """Whether the cloud has said that it has no machine free for the queued request."""
    cluster_stay_hours: float = math.inf
    """How long the job can expect to keep its pods on a cluster."""
    queue_hours: float = 0.0
    """How long a request may stay in a cloud's queue."""
    evictions: int = 0
    """How many running machines the safety net has taken away."""
    margins: Margins | None = None
    """The time kept for an overrun and sold-out on-demand. None until the first plan."""
    error_hours: float = 0.0
    """How much longer than its estimate the job may take, including any overrun already used."""
    sellout_hours: float = 0.0
    """How long we assume that on-demand stays sold out."""
    sold_out_ages_hours: Mapping[Zone, float] = field(default_factory=dict)
    """How long ago each zone last refused on-demand, unless it has sold some since."""
