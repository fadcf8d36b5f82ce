"""This module defines `split`, the first task of a batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from airflow_skynomad.operators.arguments import read_arguments_to_run
from airflow_skynomad.operators.batch.arguments import (
    check_known_batch_arguments,
    read_batch_argument,
)
from airflow_skynomad.operators.batch.task import BATCH_XCOM, BatchTask
from airflow_skynomad.operators.concurrency import instance_limits
from airflow_skynomad.operators.failures import failing_the_task
from airflow_skynomad.operators.workdir import opened_workdir
from airflow_skynomad.policy.registry import load_policy
from airflow_skynomad.sdk import conf
from airflow_skynomad.version_compat import AIRFLOW_V_3_0_PLUS, push_xcom

if TYPE_CHECKING:
    from airflow_skynomad.sdk import Context

_OWN = ("files", "max_shards", "max_failed_files", "only_new")


class SplitBatch(BatchTask):
    """This task checks a batch's arguments, lists its files and divides them into shards."""

    template_fields: Sequence[str] = (*BatchTask.template_fields, "files", "max_shards", "only_new")
    operator_extra_links = ()
    _is_batch = True

    def __init__(self, *, files: Any, max_shards: Any, only_new: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.files = files
        self.max_shards = max_shards
        self.only_new = only_new

    @property
    def shard_task(self) -> Any:
        """Return the mapped task that runs the shards."""
        return self.dag.task_dict[f"{self.task_id.removesuffix('split')}shard"]

    def execute(self, context: Context) -> list[dict[str, Any]]:
        with failing_the_task():
            return self._split(context)

    def _split(self, context: Context) -> list[dict[str, Any]]:
        # Imported here, to keep DAG parsing fast.
        from airflow_skynomad.batch.sizing import Batch
        from airflow_skynomad.batch.split import split
        from airflow_skynomad.operators.chain import deadline_rule
        from airflow_skynomad.operators.run_facts import run_facts
        from airflow_skynomad.operators.submission import prepare
        from airflow_skynomad.page.batch import BATCH_VIEW_XCOM, view_of_plan
        from airflow_skynomad.scheduler.report.task_log import log

        ti, values = context["ti"], self._argument_values()
        own = {name: read_batch_argument(name, getattr(self, name)) for name in _OWN}
        check_known_batch_arguments(
            {**values, "work_per_file": self.work, "only_new": own["only_new"]}
        )
        arguments = read_arguments_to_run(values)
        load_policy(arguments.policy)
        for name in ("checkpoint_dir", "progress"):
            if values[name] is not None:
                log.warning("A batch ignores %s: it goes by $SKYNOMAD_DONE_FILE.", name)
        with opened_workdir(self.dag.folder, arguments.workdir):  # Fails here, not in every shard.
            deadline = deadline_rule(run_facts(self.dag, context["dag_run"], ti), arguments, self)
        deadline(datetime.now(UTC).timestamp())  # With no rule, fail before touching a cloud.

        ready, limits = (
            prepare(self, ti, arguments),
            shard_limits(own["max_shards"], self.shard_task),
        )
        batch = Batch(ready.job, self.batch_name, ready.spec, own["files"], own["only_new"], limits)
        shard_job = replace(ready.job, task_id=self.shard_task.task_id)
        plan = split(ready.world, batch, shard_job, deadline, ready.attempt)
        where = {"batch": plan.batch, "placements": ready.placements, "accounts": ready.accounts}
        ti.xcom_push(key=BATCH_XCOM, value=where | {"inputs": arguments.inputs})
        push_xcom(ready.job, BATCH_VIEW_XCOM, view_of_plan(plan).model_dump(mode="json"))
        return [{"batch": plan.batch, "index": index} for index in range(len(plan.parts))]

    @property
    def batch_name(self) -> str:
        """Return the ID of the batch's task group, without the prefixes of enclosing groups."""
        return str(self.task_group and self.task_group.group_id).rpartition(".")[2]


def shard_limits(max_shards: int | None, shard_task: Any) -> dict[str, int]:
    """Return each upper limit on the number of shards, under its name. The task may be None."""
    capacity = "capacity" if AIRFLOW_V_3_0_PLUS else "default_capacity"
    found = {
        "max_shards": max_shards,
        **(instance_limits(shard_task) if shard_task else {}),
        "Airflow's [core] max_map_length": conf.getint("core", "max_map_length", fallback=1024),
        "a triggerer's capacity": conf.getint("triggerer", capacity, fallback=0),
    }
    return {name: limit for name, limit in found.items() if limit}
