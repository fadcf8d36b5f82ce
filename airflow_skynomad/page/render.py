"""Renders HTML pages that load no other resources and escape all of the user's text."""

from __future__ import annotations

import base64
import hashlib
import time
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib.resources import files
from typing import NamedTuple

import jinja2

from airflow_skynomad.durations import format_duration
from airflow_skynomad.page import story
from airflow_skynomad.page.batch import BatchView
from airflow_skynomad.page.picture import WIDTHS, Picture
from airflow_skynomad.page.totals import add_up
from airflow_skynomad.page.view import Summary, View

PERIODS_DAYS = (1, 7, 30, 90, 365)
JOBS_SHOWN = 500


def _asset(name: str) -> str:
    return files(__package__).joinpath("templates", name).read_text("utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _usd(amount: float) -> str:
    cents = round(amount, 2)
    return f"{'-' if cents < 0 else ''}${abs(cents):,.2f}"


def _when(at: float) -> str:
    return datetime.fromtimestamp(at, UTC).strftime("%b %d %H:%M:%S")


_STYLE, _SCRIPT = _asset("page.css"), _asset("page.js")
CONTENT_SECURITY_POLICY = (
    f"default-src 'none'; style-src {_hash(_STYLE)}; script-src {_hash(_SCRIPT)}; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'"
)

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FunctionLoader(_asset),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals.update(style=_STYLE, script=_SCRIPT, csp=CONTENT_SECURITY_POLICY)
_TEMPLATES.filters.update(
    usd=_usd, when=_when, duration=format_duration, percent="{:.0%}".format, number="{:,}".format
)


class TaskJob(NamedTuple):
    """A `TaskJob` is one job in the overview, with the task that ran it."""

    dag_id: str
    run_id: str
    task_id: str
    map_index: int
    summary: Summary
    is_earlier: bool = False
    """Whether the task has since been cleared and has started a new job."""


def run_page(
    view: View, *, live: bool = False, task_state: str | None = "deferred", back: str = ""
) -> str:
    """Return a job's page.

    A `live` page refreshes itself, and warns if the task's state in Airflow disagrees with the
    job's. `back` is the address of the list from which the reader came.
    """
    job = view.summary.given_task_state(task_state)
    view = view.model_copy(update={"summary": job})
    if job.has_ended:
        view = view.model_copy(update={"expected_finish": None})
    return _TEMPLATES.get_template("run.html").render(
        view=view,
        job=job,
        pictures=[Picture(view, width) for width in WIDTHS],
        headline=story.headline(view),
        about_the_task=story.about_the_task(view, task_state) if live else None,
        entries=story.entries(view),
        is_in_time=job.is_in_time(time.time() if live else view.as_of),
        back=back,
        live=live,
    )


def batch_page(view: BatchView) -> str:
    """Return a batch's page. It refreshes even after the end, in case a task is cleared."""
    return _TEMPLATES.get_template("batch.html").render(view=view, live=True)


def notice_page(title: str, text: str, *, live: bool = True) -> str:
    """Return a page with one message. It refreshes by default, since a job may soon start."""
    return _TEMPLATES.get_template("notice.html").render(title=title, text=text, live=live)


def overview_page(jobs: Sequence[TaskJob], days: int, now: float, dag_id: str | None = None) -> str:
    """Return the overview page, with a row for each DAG or for each job of `dag_id`.

    Late and failed jobs come first.
    """
    by_dag = defaultdict(list)
    for job in jobs:
        by_dag[job.dag_id].append(job.summary)
    dags = [(name, add_up(summaries, now)) for name, summaries in by_dag.items()]

    def rank(job: TaskJob) -> tuple[bool, bool, float]:
        summary = job.summary
        return summary.is_in_time(now) is False, summary.has_failed, summary.started_at

    return _TEMPLATES.get_template("overview.html").render(
        dags=sorted(dags, key=lambda row: (-row[1].cost_usd, row[0])),
        jobs=sorted(jobs, key=rank, reverse=True)[:JOBS_SHOWN],
        total=add_up([job.summary for job in jobs], now),
        dag_id=dag_id,
        days=days,
        now=now,
        periods=PERIODS_DAYS,
        live=False,
    )
