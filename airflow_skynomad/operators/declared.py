"""This module reads a task's arguments as written in the DAG, for both plain and mapped tasks."""

from __future__ import annotations

from typing import Any


def attribute_of(argument: str) -> str:
    """Return the name of the operator's attribute that holds an argument."""
    # Airflow refuses to serialise a template field named like an argument of BaseOperator.
    return "sla_window" if argument == "sla" else argument


def is_mapped(task: Any) -> bool:
    """Return whether a task was created with `partial` and `expand`."""
    return hasattr(task, "partial_kwargs")


def is_ours(task: Any) -> bool:
    """Return whether a task is a `SkyNomadOperator`, without a circular import of that class."""
    return getattr(task.operator_class if is_mapped(task) else task, "_is_skynomad", False)


def is_batch(task: Any) -> bool:
    """Return whether a task is a batch's `split` task, whose `work` is the time for one file."""
    return hasattr(task, "_is_batch")


def is_mapped_over(task: Any, name: str) -> bool:
    """Return whether the named argument is one that the task is expanded over."""
    expanded = task.expand_input.value if is_mapped(task) else []
    rows = expanded if isinstance(expanded, list | tuple) else [expanded]
    return any(isinstance(row, dict) and name in row for row in rows)


def task_argument(task: Any, name: str) -> Any:
    """Return the unrendered value of a task's argument, whether the task is plain or mapped."""
    if not is_mapped(task):
        return getattr(task, attribute_of(name))
    # Airflow adds these to a mapped task only when it runs.
    defaults = {**task.dag.default_args, **getattr(task.task_group, "default_args", {})}
    given = task.partial_kwargs.get(name)
    return defaults.get(name) if given is None else given
