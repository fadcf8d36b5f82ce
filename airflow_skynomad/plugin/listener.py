"""Listens for tasks that fail on a worker, to restore their pages."""

from __future__ import annotations

from typing import Any

from airflow.listeners import hookimpl


@hookimpl
def on_task_instance_failed(task_instance: Any) -> None:
    """Let a task of ours put its page back, since Airflow clears the XComs at each try."""
    task: Any = getattr(task_instance, "task", None)
    kind = getattr(task, "operator_class", type(task))
    if restore_page := getattr(kind, "_restore_page", None):
        restore_page(task, task_instance)
