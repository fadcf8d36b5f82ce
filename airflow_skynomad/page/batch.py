"""Defines a batch page's data. It is stored as an XCom: give new fields defaults, rename none."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

from airflow_skynomad.page.view import Stored, Summary, Time

if TYPE_CHECKING:
    from airflow_skynomad.batch.plan import Plan
    from airflow_skynomad.batch.tally import Tally

BATCH_VIEW_XCOM = "skynomad_batch_view"
FILES_SHOWN = 200


class ShardRow(Stored):
    """A `ShardRow` is one shard's line in the table on a batch's page."""

    files: int
    state: str = "not started"
    done: int = 0
    set_aside: int = 0
    cost_usd: float = 0.0
    on_demand_usd: float | None = 0.0
    preemptions: int = 0


class BadFile(Stored):
    """A `BadFile` names an input file that was set aside, and says why it failed."""

    name: str
    why: str


class BatchView(Stored):
    """A `BatchView` holds what a batch's page shows.

    It has no command, variable, secret or line of the job's output.
    """

    format: Literal[1] = 1
    dag_id: str
    run_id: str
    shard_task_id: str
    plan: str
    state: Literal["running", "succeeded", "failed"] = "running"
    message: str = ""
    reason: str
    deadline_at: Time
    deadline_source: str
    is_in_time: bool | None = None
    output_url: str
    files_skipped: int
    files_done_earlier: int
    earlier_usd: float
    earlier_on_demand_usd: float
    shards: list[ShardRow]
    set_aside: tuple[BadFile, ...] = ()
    """The first few of the input files that failed and were given up on."""

    @property
    def name(self) -> str:
        return self.shard_task_id.removesuffix("shard").rstrip(".")

    def with_jobs(self, summaries: Mapping[int, Summary]) -> BatchView:
        """Return the view of a running batch with what its shards' jobs have published."""
        rows = [
            _with_job(row, summaries[index]) if index in summaries else row
            for index, row in enumerate(self.shards)
        ]
        return self.model_copy(update={"shards": rows})


def view_of_plan(plan: Plan) -> BatchView:
    """Return the view of a batch whose shards have not started."""
    return BatchView(
        dag_id=plan.shard_job.dag_id,
        run_id=plan.shard_job.run_id,
        shard_task_id=plan.shard_job.task_id,
        plan=plan.name,
        reason=plan.reason,
        deadline_at=plan.deadline.at,
        deadline_source=plan.deadline.source,
        output_url=plan.output_url,
        files_skipped=plan.files_skipped,
        files_done_earlier=plan.files_done_earlier,
        earlier_usd=plan.earlier_usd,
        earlier_on_demand_usd=plan.earlier_on_demand_usd,
        shards=[ShardRow(files=part.count) for part in plan.parts],
    )


def view_of_tally(tally: Tally, failure: str | None) -> BatchView:
    """Return the view of a batch that has ended."""
    rows = [
        ShardRow(
            files=each.files,
            state="failed" if each.failure else "succeeded",
            done=each.done,
            set_aside=len(each.set_aside),
            cost_usd=each.cost_usd,
            on_demand_usd=each.on_demand_usd,
            preemptions=each.preemptions,
        )
        for each in tally.shards
    ]
    ending = {
        "state": "failed" if failure else "succeeded",
        "message": (failure or "").partition("\n")[0],  # The rest is the job's own output.
        "is_in_time": tally.is_in_time,
        "shards": rows,
        "set_aside": tuple(BadFile(name=e.name, why=e.why) for e in tally.set_aside[:FILES_SHOWN]),
    }
    return view_of_plan(tally.plan).model_copy(update=ending)


def _with_job(row: ShardRow, job: Summary) -> ShardRow:
    return ShardRow(
        files=row.files,
        state=job.state,
        done=job.files_done or 0,
        set_aside=job.files_set_aside or 0,
        cost_usd=job.cost_usd,
        on_demand_usd=job.on_demand_usd or 0.0,
        preemptions=job.preemptions,
    )
