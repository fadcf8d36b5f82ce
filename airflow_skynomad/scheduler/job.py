"""What the scheduler is asked to do, and what it answers."""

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
"""A key in `secrets` that begins so names a field of an Airflow connection."""


@dataclass(frozen=True)
class JobId:
    deployment: str
    dag_id: str
    run_id: str
    task_id: str
    map_index: int = -1

    @property
    def key(self) -> str:
        """A name that is valid as a tag, a label and a path on every cloud."""
        digest = hashlib.sha256(json.dumps(astuple(self)).encode()).hexdigest()[:16]
        words = re.findall(r"[a-z0-9]+", f"{self.dag_id} {self.task_id}".lower())
        return f"{'-'.join(words)[:30].rstrip('-') or 'job'}-{digest}"


def task_name(job: Any) -> str:
    """Return `DAG.TASK`, with any map index, for a `JobId` or a row that has its fields."""
    return f"{job.dag_id}.{job.task_id}" + (f"[{job.map_index}]" if job.map_index >= 0 else "")


@dataclass(frozen=True)
class Shard:
    """A job's place in a batch."""

    batch: str
    """The batch's prefix in the home bucket."""
    plan: str
    """The name of the split that made the shard. A later one sorts after it."""
    index: int
    count: int
    round: int = 0
    """How many earlier jobs of this shard have delivered what they had."""
    done: str = ""
    """The packed indexes of the files that those delivered."""
    ledger: str | None = None
    """The prefix under which later runs look for the files that are finished."""
    earlier_usd: float = 0.0
    """What the batch had cost before this split."""
    earlier_on_demand_usd: float = 0.0
    """What the work of this shard's earlier jobs would have cost on-demand."""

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
    """Return where a batch records what its shards have finished, for a later split of it."""
    return f"{batch}finished/"


@dataclass(frozen=True)
class JobSpec:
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
    """Name to URL."""
    secrets: dict[str, str] = field(default_factory=dict)
    """The job's variable to the key of the secret. Never the secret itself."""
    stall_seconds: float | None = None
    """How long it may show no sign of progress before its machine is replaced."""
    accounts: dict[str, str] = field(default_factory=dict)
    """By `account_key`, the AWS account or Google Cloud project that a connection led to."""
    work_error: float = 0.0
    """How much longer than its `work` the job may take, as a fraction, and still be on time."""
    machine_types: dict[str, list[MachineType]] = field(default_factory=dict)
    """What each placement's `gpus=` came to, by a digest of that placement. A retry keeps it."""
    checkpoint_interval_seconds: float | None = None
    """The user's estimate of the work between two of the job's own saves."""
    shard: Shard | None = None
    resume_from: str | None = None
    """A job's key or URL, or a folder's URL."""
    owner: str = ""
    tags: tuple[str, ...] = ()
    """These two are Airflow's, and only say whose costs the job's are."""


def account_key(region: Region) -> str:
    return f"{region.cloud}/{region.account}"


@dataclass(frozen=True)
class Deadline:
    at: float
    """Unix time, with the margin already taken off."""
    source: str
    """For the task log: "sla of 6h from the end of the data interval, less a margin of 30m"."""


@dataclass(frozen=True)
class Try:
    """Airflow's count of tries, from which we tell a retry from a clear."""

    number: int = 1
    max_tries: int = 0
    """A clear raises it, and a retry does not."""


@dataclass(frozen=True)
class Ticket:
    """The right to drive a job. It lapses when a later try submits the same job."""

    job: str
    claim: str


class Result(StrEnum):
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    LATE = "late"
    """With `if_late="fail"`: the deadline cannot be met, so a retry would not help."""
    OVER_BUDGET = "over_budget"
    """A retry would not help here either."""
    CANCELLED = "cancelled"


@dataclass(frozen=True)
class Outcome:
    result: Result
    message: str
    """Why it did not succeed, with the exit code and the last lines where there are any."""
    summary: dict[str, str | float | int | bool | None]
    """What the task returns."""
