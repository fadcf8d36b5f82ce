"""These types record a job's launches in its journal.

This is a stored format: add fields with defaults, and rename none.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum

from airflow_skynomad.agent.protocol import Action, Status
from airflow_skynomad.checkpoints.head import Checkpoint, Head
from airflow_skynomad.policy.model import CLUSTER, Capacity, Mode, Region, Zone
from airflow_skynomad.scheduler.state.ledger import Meter


class Phase(StrEnum):
    """A phase is a stage of a launch. Phases only advance, and each is journalled first."""

    REQUESTED = "requested"
    """The request is journalled, but the cloud may not have received it."""
    STARTING = "starting"
    """The machine exists, and waits for its code, inputs and checkpoint."""
    RUNNING = "running"
    STOPPING = "stopping"
    """The job has been told to stop, and has some time to save."""
    ENDING = "ending"
    """The machine is to be terminated, and barred from publishing more checkpoints."""


class Ending(StrEnum):
    """An ending is the reason why a launch ended."""

    PREEMPTED = "preempted"
    LEFT = "left"
    """The scheduler chose to give the machine up."""
    LOST = "lost"
    """The machine hung, never booted, or ended for an unknown reason."""
    EXITED = "exited"
    """The agent exited by itself, and its last status says why."""


@dataclass(frozen=True)
class Rate:
    """A rate says that a fraction of the job was done in a number of seconds."""

    seconds: float = 0.0
    fraction: float = 0.0


@dataclass
class Launch:
    """A launch is one request for a machine or a gang, tracked until its machines have ended."""

    number: int
    token: str
    zone: Zone
    mode: Mode
    speed: float
    meter: Meter
    launched_at: float
    heard_at: float
    """This is when the heartbeat last changed, by the driver's clock."""
    is_safety_net: bool = False
    phase: Phase = Phase.REQUESTED
    is_equipped: bool = False
    """This is true once the code and the secrets are in the launch's bucket."""
    restore: Checkpoint | None = None
    ordered: Action | None = None
    expires_at: float = 0.0
    save_every_seconds: float | None = None
    """A job that saves on request is asked to save this often. None means never."""
    has_new_advice: bool = False
    status: Status | None = None
    log_segments: dict[int, int] = field(default_factory=dict)
    """This counts, for each node, the pieces of its output that are already in the task log."""
    was_listed: bool = False
    was_adopted: bool = False
    """Another driver took the launch over, so its cold start may include a wait for a driver."""
    ready_at: float | None = None
    ending: Ending | None = None
    trouble: str = ""
    stop_by: float = 0.0
    ended_at: float | None = None
    is_terminated: bool = False
    is_sealed: bool = False
    is_fallback: bool = False
    """The launch restored an older checkpoint, or none, because the job failed on the newest."""
    is_stalled: bool = False
    is_ended_for_stall: bool = False
    transferred_bytes: int = 0
    """This counts the bytes copied to the launch from other regions, by the slowest route."""
    object_seconds: float = 0.0
    """This is the expected time that the number of input files added to the launch's start."""
    inputs_read: list[str] = field(default_factory=list)
    """These are the prefixes of the inputs that need no further transfer to this launch."""
    console_read_at: float = 0.0
    free_until: float = 0.0
    """The cloud bills nothing for a node that it preempts before this time."""
    free_nodes: int = 0
    capacity: Capacity | None = None
    is_queued: bool = False
    """The request waits in the cloud's queue with no machine. The job may run elsewhere."""
    counted_speed: float | None = None
    """The agent counts work at this fixed speed, while `speed` changes as it is measured."""
    last_report: Rate | None = None
    """This holds the job's last reported fraction, and the launch's running time at that point."""
    saved_at: float | None = None
    """This is when the driver last saw the job save by itself on this launch, or else None."""
    last_saved_seconds: float = 0.0
    last_unsaved_seconds: float = 0.0
    """These two are the saved and unsaved work when the job was last seen before any SIGTERM."""

    @property
    def region(self) -> Region:
        return self.zone.region

    @property
    def is_on_cluster(self) -> bool:
        return self.capacity == CLUSTER

    @property
    def terms(self) -> str:
        """Return how the machine is paid for, in a word such as "spot" or "cluster"."""
        return (self.capacity or self.mode).label

    @property
    def restored_seconds(self) -> float:
        return self.restore.work_seconds if self.restore else 0.0

    def has_saved(self, head: Head) -> bool:
        """Return whether the launch has published a checkpoint with more work than it restored."""
        return any(each.work_seconds > self.restored_seconds for each in head.checkpoints)


@dataclass(frozen=True)
class PastLaunch:
    """A past launch is the short record that is kept of a launch after it has ended."""

    zone: Zone
    mode: Mode
    launched_at: float
    ready_at: float | None
    ended_at: float
    ending: Ending
    usd: float
    capacity: Capacity | None = None
