"""These types describe a job that is given to the scheduler, and the outcome that it returns."""

from __future__ import annotations

import hashlib
import json
import re
from dataclasses import astuple, dataclass, field
from enum import StrEnum
from typing import Any, Literal

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.clouds.machine_types import MachineType
from airflow_skynomad.policy.model import Region
from airflow_skynomad.policy.registry import DEFAULT_POLICY

CONNECTION = "connection://"
"""A key in `secrets` with this prefix names a field of an Airflow connection."""


@dataclass(frozen=True)
class JobId:
    """A job is identified by its Airflow deployment and task instance."""

    deployment: str
    dag_id: str
    run_id: str
    task_id: str
    map_index: int = -1

    @property
    def key(self) -> str:
        """Return a name for the job that is valid as a tag, a label and a path on every cloud."""
        digest = hashlib.sha256(json.dumps(astuple(self)).encode()).hexdigest()[:16]
        words = re.findall(r"[a-z0-9]+", f"{self.dag_id} {self.task_id}".lower())
        return f"{'-'.join(words)[:30].rstrip('-') or 'job'}-{digest}"


def task_name(job: Any) -> str:
    """Return `DAG.TASK`, with any map index, for a `JobId` or a row that has its fields."""
    return f"{job.dag_id}.{job.task_id}" + (f"[{job.map_index}]" if job.map_index >= 0 else "")


@dataclass(frozen=True)
class Shard:
    """A shard is the part of a batch that one mapped task works on."""

    batch: str
    """This is the batch's key prefix in the home bucket."""
    plan: str
    """This names the run of the batch's split task that made the shard. Later names sort later."""
    index: int
    count: int
    round: int = 0
    """This counts the shard's earlier jobs that have delivered their results."""
    done: str = ""
    """The shard's earlier jobs finished the files at these indexes, packed into a string."""
    ledger: str | None = None
    """Finished files are recorded under this prefix, for `only_new`. None without `output_url`."""
    earlier_usd: float = 0.0
    """This is what the batch had cost before its files were last split into shards."""
    earlier_on_demand_usd: float = 0.0
    """This is what the work of the shard's earlier jobs would have cost on-demand."""

    @property
    def prefix(self) -> str:
        return f"{self.batch}{self.plan}/"

    @property
    def job_name(self) -> str:
        return f"{self.plan}-{self.index:05}-{self.round:03}"

    @property
    def delivered_key(self) -> str:
        return f"{self.prefix}delivered/{self.index}.json"

    @property
    def budget_key(self) -> str:
        return f"{self.prefix}budget.json"

    @property
    def finished_prefix(self) -> str:
        return finished_prefix(self.batch)


def finished_prefix(batch: str) -> str:
    """Return the prefix that records a batch's finished files, for when it is split again."""
    return f"{batch}finished/"


@dataclass(frozen=True)
class JobSpec:
    """A job's specification holds the command to run and the settings for scheduling it."""

    program: Program
    work_seconds: float
    cold_start_seconds: float = 360.0
    checkpoint_gb: float = 0.0
    policy: str = DEFAULT_POLICY
    probe_seconds: float = 7200.0
    poll_seconds: float = 30.0
    if_late: Literal["run", "fail"] = "run"
    output_url: str | None = None
    max_cost_usd: float | None = None
    num_nodes: int = 1
    inputs: dict[str, str] = field(default_factory=dict)
    """This maps each input's name to its URL."""
    secrets: dict[str, str] = field(default_factory=dict)
    """This maps each environment variable to a secret's key, and never to its value."""
    stall_seconds: float | None = None
    """This is `stall_timeout`, if set: the job is restarted after this long without progress."""
    accounts: dict[str, str] = field(default_factory=dict)
    """This maps each cloud and connection id to its AWS account or Google Cloud project."""
    work_error: float = 0.0
    """The job may exceed its `work` by this fraction and still meet the deadline."""
    machine_types: dict[str, list[MachineType]] = field(default_factory=dict)
    """This maps each placement's digest to the types that its `gpus=` resolved to."""
    checkpoint_interval_seconds: float | None = None
    """This is the user's estimate of the work between two of the job's own saves, or None."""
    shard: Shard | None = None
    resume_from: str | None = None
    """This names the job (by key or URL) or the folder (by URL) that the job starts from."""
    owner: str = ""
    tags: tuple[str, ...] = ()
    """The owner and the tags come from Airflow, and are used only to attribute costs."""


def account_key(region: Region) -> str:
    return f"{region.cloud}/{region.account}"


@dataclass(frozen=True)
class Deadline:
    """A deadline is the time by which a job must finish, and where that time came from."""

    at: float
    """This is the deadline in Unix time, with the safety margin already subtracted."""
    source: str
    """This explains the deadline in the task log, in words such as "sla of 6h from ..."."""


@dataclass(frozen=True)
class Try:
    """A try holds Airflow's attempt counters, which tell a retry from a cleared task."""

    number: int = 1
    max_tries: int = 0
    """Airflow raises this retry limit when a user clears the task, but not when it retries."""


@dataclass(frozen=True)
class Ticket:
    """A ticket gives the right to drive a job, until a later try submits the same job."""

    job: str
    claim: str


class Result(StrEnum):
    """A result says how a job ended."""

    SUCCEEDED = "succeeded"
    FAILED = "failed"
    LATE = "late"
    """The deadline cannot be met and `if_late="fail"` is set. A retry would not help."""
    OVER_BUDGET = "over_budget"
    """The job has reached its `max_cost_usd`. A retry would not help."""
    CANCELLED = "cancelled"


@dataclass(frozen=True)
class Outcome:
    """An outcome is what the scheduler reports about a job that has ended."""

    result: Result
    message: str
    """This says why the job did not succeed, with any exit code and last lines of output."""
    summary: dict[str, str | float | int | bool | None]
    """The task returns these figures as its result."""
