"""This module works out how a DAG's concurrency limits make a mapped task's instances queue."""

from __future__ import annotations

import logging
import math
from importlib import import_module
from typing import Any

from airflow_skynomad.operators import declared

log = logging.getLogger(__name__)

# `max_active_tasks` and `parallelism` are ignored, because they do not count deferred tasks.
_LIMITS = ("max_active_tis_per_dag", "max_active_tis_per_dagrun")


def rounds(task: Any, first_index: int = 0) -> int:
    """Return how many successive waves a task's instances need, from `first_index` on.

    It logs a warning if the pool's size or the number of instances is unknown.
    """
    count = _instances(task)
    if count is not None and count - first_index <= 1:
        return 1
    if task.pool != "default_pool":
        log.warning(
            "The instances of %s are in the pool %s, whose size is not known here. If it counts "
            "deferred tasks, too little time may be kept for them. Set margin to keep more.",
            task.task_id,
            task.pool,
        )
    if not (limits := instance_limits(task)):
        return 1
    limit, name = min((limit, name) for name, limit in limits.items())
    if count is None:
        log.warning(
            "%s has %s=%d, and the number of its instances is not known here, so time is kept "
            "only for %d of them. Set margin to keep more.",
            task.task_id,
            name,
            limit,
            limit,
        )
        return 1
    return math.ceil((count - first_index) / limit)


def instance_limits(task: Any) -> dict[str, int]:
    """Return the task's arguments that limit how many of its instances can have a job at once."""
    limits = {name: limit for name in _LIMITS if (limit := getattr(task, name))}
    return limits if limits and _limits_count_deferred_tasks() else {}


def _limits_count_deferred_tasks() -> bool:
    """Return whether this Airflow counts deferred instances against a task's concurrency limit."""
    return hasattr(import_module("airflow.ti_deps.dependencies_states"), "ACTIVE_STATES")


def _instances(task: Any) -> int | None:
    """Return how many instances a task has, or None if an upstream task's result decides that."""
    inputs = [group._expand_input for group in task.iter_mapped_task_groups()]
    if declared.is_mapped(task):
        inputs.append(task._get_specified_expand_input())
    count = 1
    for each in inputs:
        for values in each.value.values() if isinstance(each.value, dict) else [each.value]:
            if not isinstance(values, list | tuple | dict):
                return None
            count *= len(values)
    return count
