"""This module defines `collect`, the last task of a batch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from airflow_skynomad.links import OutputLink, begin_links
from airflow_skynomad.operators.batch.arguments import read_batch_argument
from airflow_skynomad.operators.batch.task import BATCH_XCOM
from airflow_skynomad.operators.failures import failing_the_task
from airflow_skynomad.operators.lineage import Lineage
from airflow_skynomad.placements import placement_from_dict
from airflow_skynomad.sdk import AirflowFailException, AirflowSkipException, Asset, BaseOperator

if TYPE_CHECKING:
    from airflow_skynomad.batch.tally import Tally
    from airflow_skynomad.scheduler.world import World
    from airflow_skynomad.sdk import Context

_FILES_LOGGED = 1000


class CollectBatch(Lineage, BaseOperator):
    """This task totals a batch's results after all shards end, and fails if the batch failed."""

    template_fields: Sequence[str] = ("max_failed_files",)
    ui_color = "#d6ecfa"
    operator_extra_links = (OutputLink(),)

    def __init__(self, *, split_id: str, max_failed_files: Any, **kwargs: Any) -> None:
        kwargs.update(trigger_rule="all_done", multiple_outputs=True)
        super().__init__(**kwargs)
        self.split_id = split_id
        self.max_failed_files = max_failed_files
        self.inputs, self.output_url = {}, None

    def execute(self, context: Context) -> dict[str, Any]:
        # Imported here, to keep DAG parsing fast.
        from airflow_skynomad.batch.plan import read_plan
        from airflow_skynomad.batch.tally import record_success, settle

        begin_links(self, context["ti"])
        where = self._after_split(context["ti"])
        with failing_the_task():
            allowed, world = (
                read_batch_argument("max_failed_files", self.max_failed_files),
                reach(where),
            )
            plan = read_plan(world.fleet.store(world.fleet.home), where["batch"])
            self.inputs = {"files": plan.files_url, **where["inputs"]}
            self.output_url = plan.output_url
            tally = settle(world, plan)
        failure = tally.failure(allowed)
        self._publish(context, tally, failure)
        if failure:
            context["ti"].xcom_push(key="return_value", value=tally.summary())
            raise AirflowFailException(failure)
        record_success(world, plan)
        for outlet in self.outlets:
            if isinstance(outlet, Asset):
                context["outlet_events"][outlet].extra.update(tally.summary())
        return tally.summary()

    def _after_split(self, ti: Any) -> Any:
        """Return the XCom that locates the batch. Skip or fail this task if `split` did not
        succeed.
        """
        from airflow_skynomad.version_compat import task_state

        split = SimpleNamespace(
            dag_id=ti.dag_id, run_id=ti.run_id, task_id=self.split_id, map_index=-1
        )
        if (state := task_state(split)) == "skipped":
            raise AirflowSkipException(f"{self.split_id} was skipped.")
        where = ti.xcom_pull(task_ids=self.split_id, key=BATCH_XCOM) if state == "success" else None
        if not where:
            raise AirflowFailException(f"{self.split_id} has not split the batch. It is {state}.")
        return where

    def _publish(self, context: Context, tally: Tally, failure: str | None) -> None:
        from airflow_skynomad.batch.tally import describe
        from airflow_skynomad.durations import format_duration
        from airflow_skynomad.links import consoles
        from airflow_skynomad.page.batch import BATCH_VIEW_XCOM, view_of_tally
        from airflow_skynomad.scheduler.report.summary import cost_line
        from airflow_skynomad.scheduler.report.task_log import log
        from airflow_skynomad.version_compat import push_xcom

        job, plan = replace(tally.plan.shard_job, task_id=self.task_id), tally.plan
        push_xcom(job, BATCH_VIEW_XCOM, view_of_tally(tally, failure).model_dump(mode="json"))
        push_xcom(job, OutputLink().xcom_key, consoles.output_url(plan.output_url))
        if tally.set_aside:
            log.warning("Set aside:\n%s", describe(tally.set_aside, _FILES_LOGGED))
        counts = tally.files_done, plan.files_skipped, len(tally.set_aside), len(tally.shards)
        log.info(
            "Files done: %s. Skipped: %s. Set aside: %s. Shards: %s", *(f"{n:,}" for n in counts)
        )
        log.info("The deadline was %s", "met" if tally.is_in_time else "not met")
        log.info("%s", cost_line(tally.cost_usd, None if failure else tally.on_demand_usd))
        if tally.cluster_hours:
            span = format_duration(3600 * tally.cluster_hours)
            log.info("On the cluster: %s, which is no part of any saving on spot", span)
        log.info("Output: %s", plan.output_url)


def reach(stored: Mapping[str, Any]) -> World:
    """Connect to the placements and accounts that an earlier task of the batch stored."""
    from airflow_skynomad.connections import connect

    return connect(list(map(placement_from_dict, stored["placements"])), stored.get("accounts", ()))
