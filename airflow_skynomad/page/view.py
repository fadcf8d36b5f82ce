"""Defines a job page's data. It is stored as XComs: give new fields defaults, and rename none."""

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
    """`Stored` is the base class of the immutable models that are kept in XComs."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Summary(Stored):
    """A `Summary` holds the figures of one job that the overview shows."""

    format: Literal[1] = 1
    state: str
    has_ended: bool
    started_at: Time
    deadline_at: Time
    finished_at: Time | None
    """When the command succeeded, or None if it has not."""
    cost_usd: float
    on_demand_usd: float | None
    """The on-demand cost of the work so far. None without an on-demand price, or before any
    work."""
    preemptions: int
    migrations: int
    files_done: int | None = None
    files_set_aside: int | None = None
    """The files done and given up on as of a shard's newest checkpoint. None for other jobs."""
    ended_at: Time | None = None
    earlier: tuple[Summary, ...] = ()
    """The jobs that the task had run before it was cleared and started afresh."""

    @property
    def has_failed(self) -> bool:
        """Whether the job has ended without a success, for whatever reason."""
        return self.has_ended and self.state != "succeeded"

    @property
    def saved_usd(self) -> float | None:
        """The saving over on-demand. None if that price is unknown, or if the job failed."""
        if self.on_demand_usd is None or self.has_failed:
            return None
        return self.on_demand_usd - self.cost_usd

    def is_in_time(self, now: float) -> bool | None:
        """Return whether the job met its deadline.

        Return None if that is not yet known, or if the job was stopped before the deadline.
        """
        if self.finished_at is not None and not self.has_failed:
            return self.finished_at <= self.deadline_at
        until = self.ended_at if self.has_ended else now
        return False if self.state == "late" or (until or 0.0) > self.deadline_at else None

    def started_since(self, at: float) -> list[Summary]:
        """Return the task's jobs, this one included, that started at or after `at`."""
        return [job for job in (*self.earlier, self) if job.started_at >= at]

    def given_task_state(self, task_state: str | None) -> Summary:
        """Return the summary, marked as abandoned if the task has ended and the job has not."""
        if self.has_ended or task_state not in ENDED_TASK_STATES:
            return self
        return self.model_copy(update={"state": "abandoned", "has_ended": True})


class Stint(Stored):
    """A `Stint` is the time that one machine or gang spent on the job, from launch to end."""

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
    """"reservation NAME", "flex-start" or "cluster", or "" for plain spot and on-demand."""
    usd_per_hour: float | None = None
    """The current price. None once the launch is closed."""


class Costs(Stored):
    """`Costs` breaks a job's bill down by kind."""

    compute_usd: float
    cold_start_usd: float
    probe_usd: float
    egress_usd: float


class View(Stored):
    """A `View` holds what a job's page shows.

    It has no command, variable, secret or line of the job's output.
    """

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
    """Whether the job has done all of its estimated work and is still running."""
    cluster_seconds: float = 0.0
    cluster_share: float = 0.0
    """The share of the work that was done on a cluster."""
