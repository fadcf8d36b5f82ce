"""This module restores a task's page after a try that failed before it submitted a job."""

from __future__ import annotations

import asyncio
from typing import Any

from airflow_skynomad.connections import connect
from airflow_skynomad.operators.declared import is_batch, task_argument
from airflow_skynomad.operators.submission import job_of
from airflow_skynomad.page.from_journal import view_of
from airflow_skynomad.page.view import TOTALS_XCOM, VIEW_XCOM
from airflow_skynomad.placements import check_placements
from airflow_skynomad.scheduler.report.task_log import log
from airflow_skynomad.version_compat import push_xcom


def restore_page(task: Any, ti: Any) -> None:
    """Publish the previous try's page again, so that its cost stays in the overview."""
    if ti.try_number < 2 or is_batch(task) or hasattr(task, "_has_resumed"):
        return
    try:
        world, job = connect(check_placements(task_argument(task, "placements"))[:1]), job_of(ti)
        if found := asyncio.run(world.journals.load(job.key)):
            view = view_of(found[0]).model_dump(mode="json")
            push_xcom(job, TOTALS_XCOM, view["summary"])
            push_xcom(job, VIEW_XCOM, view)
    except Exception as error:
        log.warning("The earlier tries are missing from the task's page: %r", error)
