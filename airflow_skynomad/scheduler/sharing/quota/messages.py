"""These functions write the task log's messages about quota queues."""

from __future__ import annotations

from collections.abc import Sequence

from airflow_skynomad.scheduler.report.task_log import log, when
from airflow_skynomad.scheduler.sharing.quota.record import Holder, Waiter


def behind(quota: str, task: Waiter, ahead: Sequence[Waiter]) -> None:
    log.info(
        "Leaving %s to %s, with less slack: it must start by %s, and this task by %s",
        quota,
        _tasks(ahead, 1),
        when(ahead[0].latest_start),
        when(task.latest_start),
    )


def first_in_queue(quota: str, task: Waiter) -> None:
    log.info(
        "First in the queue for %s. This task must start by %s", quota, when(task.latest_start)
    )


def held_by(quota: str, holders: Sequence[Holder]) -> None:
    log.info("Waiting for %s to free %s", _tasks(holders, 3), quota)


def asking(quota: str, holders: Sequence[Holder]) -> None:
    log.info("The deadline is at stake: asking %s to save and free %s", _tasks(holders, 3), quota)


def giving_way(quota: str, asker: Waiter) -> str:
    return f"{asker.name} needs {quota} to meet its deadline, and this task has the slack to wait"


def _tasks(tasks: Sequence[Waiter | Holder], most: int) -> str:
    names = ", ".join(each.name for each in tasks[:most])
    return f"{names} and {len(tasks) - most} more" if len(tasks) > most else names
