"""This module stores how a batch was split, for its shards and its final task to read."""

from __future__ import annotations

from dataclasses import dataclass, replace

from airflow_skynomad.checkpoints.checksum import Damaged
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.scheduler.job import Deadline, JobId, Shard, Try
from airflow_skynomad.scheduler.state.inputs import Input
from airflow_skynomad.scheduler.storage.shards.records import FORMAT, read_record, write_record

BATCHES = "batches/"


@dataclass(frozen=True)
class Part:
    """A part is the list of files that one shard must process, with its estimated work."""

    files: Input
    count: int
    work_seconds: float
    known_bad: str = ""
    """These are the indexes, packed into a string, of files that have failed before."""


@dataclass(frozen=True)
class Plan:
    """A plan records how a batch was split into shards, and what those shards have in common."""

    batch: str
    """This is the batch's prefix in the home bucket."""
    name: str
    attempt: Try
    made_at: float
    deadline: Deadline
    shard_job: JobId
    """Each shard's job has this ID, with its own map index."""
    output_url: str
    files_url: str
    """This URL names the input files in lineage events."""
    parts: tuple[Part, ...]
    reason: str
    """This sentence explains the number of shards."""
    cold_start_seconds: float
    estimates_key: str
    ledger: str | None = None
    files_skipped: int = 0
    files_done_earlier: int = 0
    earlier_usd: float = 0.0
    earlier_on_demand_usd: float = 0.0
    """This and the two fields above are totals from before the batch was last split in this run."""
    has_succeeded: bool = False
    format: int = FORMAT

    def job_of(self, index: int) -> JobId:
        return replace(self.shard_job, map_index=index)

    def first_shard(self, index: int) -> Shard:
        """Return the description of a shard's first job, in which no file is done yet."""
        count = len(self.parts)
        return Shard(
            self.batch, self.name, index, count, ledger=self.ledger, earlier_usd=self.earlier_usd
        )


def batch_prefix(split: JobId) -> str:
    return f"{BATCHES}{split.key}/"


def plan_key(batch: str) -> str:
    return f"{batch}plan.json"


def write_plan(home: Store, plan: Plan) -> None:
    write_record(home, plan_key(plan.batch), plan)


def read_plan(home: Store, batch: str) -> Plan:
    """Return a batch's plan, or raise `BadArgument` if it is missing or damaged."""
    try:
        if plan := read_record(home, plan_key(batch), Plan):
            return plan
        why = f"{home.url}/{plan_key(batch)} is missing"
    except Damaged as error:
        why = str(error)
    raise BadArgument(f"The batch's plan {why}. Clear the batch, from its split task on.")
