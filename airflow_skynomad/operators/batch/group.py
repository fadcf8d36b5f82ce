"""This module defines `SkyNomadBatch`, the task group that processes many files in shards."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from airflow_skynomad.errors import BadArgument
from airflow_skynomad.operators.arguments import READERS
from airflow_skynomad.operators.batch.arguments import check_known_batch_arguments
from airflow_skynomad.operators.batch.collect import CollectBatch
from airflow_skynomad.operators.batch.shard import RunShard
from airflow_skynomad.operators.batch.split import SplitBatch
from airflow_skynomad.sdk import TaskGroup

if TYPE_CHECKING:
    from datetime import timedelta

    from airflow_skynomad.sdk import XComArg

_OF_THE_GROUP = {
    *("add_suffix_on_collision", "dag", "default_args", "group_display_name", "parent_group"),
    *("prefix_group_id", "tooltip", "ui_color", "ui_fgcolor"),
}
_OF_SPLIT = {"trigger_rule", "depends_on_past", "wait_for_downstream", "pre_execute"}
_OF_SHARDS = {
    *("execution_timeout", "max_active_tis_per_dag", "max_active_tis_per_dagrun"),
    *("on_deadline_at_risk", "on_retry_callback", "pool", "pool_slots"),
}
_OF_COLLECT = {
    *("inlets", "outlets", "post_execute"),
    *("on_failure_callback", "on_skipped_callback", "on_success_callback"),
}
_NOT_FOR_A_BATCH = {
    "task_id": "Give group_id.",
    "task_group": "Give parent_group.",
    "work": "Give work_per_file.",
}


class SkyNomadBatch(TaskGroup):
    """Spread a batch of files over as many spot machines as its deadline needs.

    It is a group of three tasks: ``split`` lists the files and chooses the number of shards,
    ``shard`` is mapped over those, and ``collect`` adds them up. The command reads its unfinished
    files from the list at ``$SKYNOMAD_FILES``, writes their results to ``$SKYNOMAD_OUTPUT_DIR``,
    and appends each finished path to ``$SKYNOMAD_DONE_FILE``.

    It also takes the arguments of ``SkyNomadOperator``, except ``work``. The deadline and
    ``max_cost_usd`` are for the whole batch. Every argument is templated.

    :param files: The URL of a folder, a pattern such as ``"s3://lake/docs/*.pdf"``, or a list of
        URLs in one bucket.
    :param work_per_file: How long an average file takes. Earlier runs correct it.
    :param max_shards: The most machines to use at once.
    :param max_failed_files: How many files may be set aside before the batch fails.
    :param only_new: Skip the files that an earlier run has finished into this ``output_url``,
        unless they have changed since.
    """

    def __init__(
        self,
        *,
        group_id: str,
        files: str | Sequence[str] | XComArg,
        work_per_file: timedelta | str | XComArg,
        max_shards: int | str | XComArg | None = None,
        max_failed_files: int | str | XComArg = 0,
        only_new: bool | str | XComArg = False,
        **kwargs: Any,
    ) -> None:
        for name in _NOT_FOR_A_BATCH.keys() & kwargs.keys():
            raise BadArgument(f"SkyNomadBatch takes no {name}. {_NOT_FOR_A_BATCH[name]}")
        of_the_group, of_split, of_shards, of_collect, of_the_job = (
            {name: kwargs.pop(name) for name in list(kwargs) if name in names}
            for names in (_OF_THE_GROUP, _OF_SPLIT, _OF_SHARDS, _OF_COLLECT, READERS)
        )
        super().__init__(group_id=group_id, **of_the_group)
        own = {"files": files, "max_shards": max_shards, "only_new": only_new}
        common = {
            "dag": self.dag,
            "task_group": self,
            "max_failed_files": max_failed_files,
            **kwargs,
        }
        defaults = {**self.dag.default_args, **self.default_args}
        given = {name: value for name, value in defaults.items() if name in READERS} | of_the_job
        check_known_batch_arguments({**given, **own, **common, "work_per_file": work_per_file})
        of_the_job["work"] = work_per_file

        self._split = SplitBatch(task_id="split", **own, **common | of_the_job | of_split)
        shards = RunShard.partial(
            task_id="shard", trigger_rule="all_success", **common | of_the_job | of_shards
        ).expand(shard=self._split.output)
        self._collect = CollectBatch(
            task_id="collect", split_id=self._split.task_id, **common | of_collect
        )
        shards >> self._collect

    @property
    def output(self) -> XComArg:
        """The batch's summary, for downstream tasks.

        It has ``output_url``, ``files_done``, ``files_skipped``, ``files_failed``, ``cost_usd``,
        ``on_demand_cost_usd``, ``deadline_met``, ``shards``, ``preemptions`` and ``migrations``.
        """
        return self._collect.output
