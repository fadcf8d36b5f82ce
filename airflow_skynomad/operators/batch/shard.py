"""This module defines `shard`, the mapped task of a batch."""

from __future__ import annotations

import asyncio
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from airflow_skynomad.links import begin_links
from airflow_skynomad.operators.arguments import read_arguments_to_run
from airflow_skynomad.operators.batch.arguments import read_batch_argument
from airflow_skynomad.operators.batch.task import BatchTask
from airflow_skynomad.operators.failures import failing_the_task
from airflow_skynomad.operators.workdir import opened_workdir
from airflow_skynomad.sdk import AirflowException

if TYPE_CHECKING:
    from airflow_skynomad.operators.arguments import Arguments
    from airflow_skynomad.scheduler.job import Deadline
    from airflow_skynomad.sdk import Context
    from airflow_skynomad.triggers.skynomad import SkyNomadTrigger


class RunShard(BatchTask):
    """This task runs one shard of a batch as a job. A retry processes only the unfinished files."""

    _is_skynomad = False  # When tasks share a deadline, `split` represents the whole batch.

    def __init__(self, *, shard: dict[str, Any], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.shard = shard

    def execute(self, context: Context) -> None:
        begin_links(self, context["ti"])
        with failing_the_task():
            trigger = self._submit_shard(context)
        if trigger:
            self._hand_over(trigger, context)

    def execute_complete(self, context: Context, event: dict[str, Any]) -> dict[str, Any]:
        from airflow_skynomad.batch.plan import read_plan
        from airflow_skynomad.batch.shards import count_set_aside, read_delivered
        from airflow_skynomad.batch.tally import describe, too_many
        from airflow_skynomad.operators.batch.collect import reach
        from airflow_skynomad.scheduler.report.task_log import log

        summary = super().execute_complete(context, event)
        with failing_the_task():
            world = reach(self._stored_trigger(context))
            plan = read_plan(home := world.fleet.store(world.fleet.home), self.shard["batch"])
            delivered = read_delivered(home, plan.first_shard(self.shard["index"]))
            allowed = read_batch_argument("max_failed_files", self.max_failed_files)
        if delivered and delivered.set_aside:
            if (count := count_set_aside(world, plan)) > allowed:
                raise AirflowException(too_many(count, allowed, delivered.set_aside))
            log.warning("Set aside:\n%s", describe(delivered.set_aside))
        return summary

    def _submit_shard(self, context: Context) -> SkyNomadTrigger | None:
        """Submit a job for the shard's unfinished files. Return its trigger, or None if none
        remain.
        """
        # Imported here, to keep DAG parsing fast.
        from airflow_skynomad.batch.plan import read_plan
        from airflow_skynomad.batch.shards import next_job
        from airflow_skynomad.operators.submission import prepare
        from airflow_skynomad.scheduler.api import submit
        from airflow_skynomad.scheduler.report.task_log import log
        from airflow_skynomad.triggers.skynomad import SkyNomadTrigger

        arguments, index = read_arguments_to_run(self._argument_values()), self.shard["index"]
        ready = prepare(self, context["ti"], arguments)
        world = ready.world
        plan = read_plan(world.fleet.store(world.fleet.home), self.shard["batch"])
        allowed = read_batch_argument("max_failed_files", self.max_failed_files)
        if not (spec := next_job(world, plan, index, ready.spec, allowed)):
            log.info("This shard's files are all done. Clear the whole batch to do them again.")
            return None
        assert spec.program.shard
        left, count = spec.program.shard.files_left, len(plan.parts)
        log.info("Files to do in this shard: %s. Shards in the batch: %d", f"{left:,}", count)
        with opened_workdir(self.dag.folder, arguments.workdir) as workdir:
            submitting = submit(
                world,
                ready.job,
                spec,
                deadline=lambda start: self._deadline(context, arguments, plan.deadline, start),
                attempt=ready.attempt,
                workdir=workdir,
                files=plan.parts[index].files,
            )
            ticket = asyncio.run(submitting)
        return SkyNomadTrigger(ready.placements, asdict(ticket), accounts=ready.accounts)

    def _deadline(
        self, context: Context, arguments: Arguments, of_the_batch: Deadline, start: float
    ) -> Deadline:
        """Return the batch's deadline, or a later one if this shard was cleared and so gets a new
        one.
        """
        from airflow_skynomad.operators.chain import deadline_rule
        from airflow_skynomad.operators.run_facts import run_facts

        ti = context["ti"]
        if ti.max_tries <= (self.retries or 0):
            return of_the_batch
        split = self.dag.task_dict[f"{self.task_id.removesuffix('shard')}split"]
        anew = deadline_rule(run_facts(self.dag, context["dag_run"], ti), arguments, split)(start)
        return max(of_the_batch, anew, key=lambda deadline: deadline.at)
