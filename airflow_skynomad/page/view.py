"""What a page shows. It is stored as XComs: add fields with defaults, and rename none."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from airflow_skynomad.policy.model import Mode
from airflow_skynomad.scheduler.state.gpu_use import GpuUse
from airflow_skynomad.scheduler.state.timeline import (
    FailedTry,
    GpuSample,
    ProbeMark,
    Sample,
    Stall,
    Turn,
    Wait,
)

VIEW_XCOM = "skynomad_view"
TOTALS_XCOM = "skynomad_totals"
ENDED_TASK_STATES = ("success", "failed", "skipped", "upstream_failed", "removed")

Time = Annotated[float, Field(ge=0, le=1e11)]
"""Unix time."""


class Stored(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Summary(Stored):
    """All that the overview reads of a job."""

    format: Literal[1] = 1
    state: str
    has_ended: bool
    started_at: Time
    deadline_at: Time
    finished_at: Time | None
    """When the command succeeded."""
    cost_usd: float
    on_demand_usd: float | None
    """For the work done so far. None without an on-demand price, or before any work."""
    preemptions: int
    migrations: int
    files_done: int | None = None
    files_set_aside: int | None = None
    """These two are a shard's, as of its newest checkpoint."""
    ended_at: Time | None = None
    earlier: tuple[Summary, ...] = ()
    """The jobs that the task had run before a clear made it start afresh."""

    @property
    def has_failed(self) -> bool:
        """Whether it has ended without a success, for whatever reason."""
        return self.has_ended and self.state != "succeeded"

    @property
    def saved_usd(self) -> float | None:
        """A job that has failed has delivered nothing, so it has saved nothing either."""
        if self.on_demand_usd is None or self.has_failed:
            return None
        return self.on_demand_usd - self.cost_usd

    def is_in_time(self, now: float) -> bool | None:
        """Return None while the deadline is open, or if the job was stopped before it."""
        if self.finished_at is not None and not self.has_failed:
            return self.finished_at <= self.deadline_at
        until = self.ended_at if self.has_ended else now
        return False if self.state == "late" or (until or 0.0) > self.deadline_at else None

    def started_since(self, at: float) -> list[Summary]:
        """Return those of this job and the earlier ones that belong to a period."""
        return [job for job in (*self.earlier, self) if job.started_at >= at]

    def given_task_state(self, task_state: str | None) -> Summary:
        """Return a job as abandoned if its task has ended, since nothing drives it then."""
        if self.has_ended or task_state not in ENDED_TASK_STATES:
            return self
        return self.model_copy(update={"state": "abandoned", "has_ended": True})


class Stint(Stored):
    """One machine, or one gang, from its launch to its end."""

    zone: str
    region: str
    machine_type: str
    mode: Mode
    launched_at: Time
    ready_at: Time | None
    ended_at: Time | None
    ending: str | None
    usd: float
    terms: str = ""
    """A reservation, or flex-start."""
    usd_per_hour: float | None = None
    """Only while it is open."""


class Costs(Stored):
    compute_usd: float
    cold_start_usd: float
    probe_usd: float
    egress_usd: float


class View(Stored):
    """Holds no command, variable, secret or line of the job's output."""

    format: Literal[1] = 1
    job: str
    dag_id: str
    run_id: str
    task_id: str
    map_index: int
    as_of: Time
    summary: Summary
    message: str
    policy: str
    num_nodes: int
    output_url: str
    speedup: float
    deadline_source: str
    expected_finish: Time | None
    is_at_risk: bool
    work_seconds: Annotated[float, Field(gt=0)]
    reserve_seconds: float
    costs: Costs
    stints: list[Stint]
    samples: list[Sample]
    probes: list[ProbeMark]
    turns: list[Turn]
    stalls: list[Stall] = []
    gpu_use: GpuUse | None = None
    gpu_samples: list[GpuSample] = []
    waits: list[Wait] = []
    failed_tries: list[FailedTry] = []
    try_number: int = 1
    has_failed_lines: bool = False
    is_past_estimate: bool = False
    """The job has done all the work that was expected of it, and has not ended."""
    cluster_seconds: float = 0.0
    cluster_share: float = 0.0
    """The share of the work that was done on a cluster."""
