"""What a DAG's file says of a task that is not running, whether it is plain or mapped."""

from __future__ import annotations

from typing import Any


def attribute_of(argument: str) -> str:
    """Return the name of the operator's attribute that holds an argument."""
    # Airflow refuses to serialise a template field named like an argument of BaseOperator.
    return "sla_window" if argument == "sla" else argument


def is_mapped(task: Any) -> bool:
    return hasattr(task, "partial_kwargs")


def is_ours(task: Any) -> bool:
    """Whether it is a `SkyNomadOperator`, which imports this module."""
    return getattr(task.operator_class if is_mapped(task) else task, "_is_skynomad", False)


def is_batch(task: Any) -> bool:
    """Whether it is the `split` of a batch, whose `work` is that of one file."""
    return hasattr(task, "_is_batch")


def is_mapped_over(task: Any, name: str) -> bool:
    expanded = task.expand_input.value if is_mapped(task) else []
    rows = expanded if isinstance(expanded, list | tuple) else [expanded]
    return any(isinstance(row, dict) and name in row for row in rows)


def task_argument(task: Any, name: str) -> Any:
    """A mapped task keeps its arguments elsewhere than a plain one."""
    if not is_mapped(task):
        return getattr(task, attribute_of(name))
    # Airflow adds these to a mapped task only when it runs.
    defaults = {**task.dag.default_args, **getattr(task.task_group, "default_args", {})}
    given = task.partial_kwargs.get(name)
    return defaults.get(name) if given is None else given
