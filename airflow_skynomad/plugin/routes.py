"""Serves the pages from XComs. Airflow guards no plugin route, so each checks access itself."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import cache, partial
from typing import Annotated, Any
from urllib.parse import urlencode

from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity
from airflow.api_fastapi.core_api.security import GetUserDep, requires_access_dag
from airflow.models.taskinstance import TaskInstance
from airflow.models.xcom import XComModel
from airflow.utils.session import create_session
from fastapi import Depends, FastAPI, HTTPException, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from pydantic import Field, ValidationError
from sqlalchemy import and_, select

from airflow_skynomad.page import render
from airflow_skynomad.page.batch import BATCH_VIEW_XCOM, BatchView
from airflow_skynomad.page.view import TOTALS_XCOM, VIEW_XCOM, Summary, View

_RIGHTS = (DagAccessEntity.TASK_INSTANCE, DagAccessEntity.XCOM)
_HEADERS = {
    "Content-Security-Policy": f"{render.CONTENT_SECURITY_POLICY}; frame-ancestors 'self'",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}

Days = Annotated[int, Field(ge=1, le=3660)]

app = FastAPI(openapi_url=None)


@app.get(
    "/dags/{dag_id}/task",
    dependencies=[Depends(requires_access_dag("GET", right)) for right in _RIGHTS],
)
def task(
    dag_id: str, run_id: str, task_id: str, map_index: str = "", days: Days | None = None
) -> HTMLResponse:
    """Serve a task's page. If `days` is given, the page links back to that overview."""
    # For a task that is not mapped, Airflow leaves the placeholder in the address.
    index = int(map_index) if map_index.isdecimal() and len(map_index) < 10 else -1
    read = partial(_xcoms, dag_id, run_id)
    if batch := read(task_id, BATCH_VIEW_XCOM, -1).get(-1):
        return HTMLResponse(_batch_page(batch.value, read), headers=_HEADERS)
    back = f"../../overview?{urlencode({'days': days, 'dag': dag_id})}" if days else ""
    return HTMLResponse(
        _task_page(read(task_id, VIEW_XCOM, index).get(index), back), headers=_HEADERS
    )


@app.get("/overview")
def overview(
    request: Request, user: GetUserDep, days: Days = 30, dag: str | None = None
) -> HTMLResponse:
    now = datetime.now(UTC)
    since, may_see = now - timedelta(days=days), cache(partial(_may_see, request, user))
    query = _select_xcoms(key=TOTALS_XCOM, **({"dag_id": dag} if dag else {}))
    with create_session() as session:
        rows = session.execute(query.where(XComModel.timestamp >= since)).all()
    jobs = []
    for row in (row for row in rows if may_see(row.dag_id)):
        with contextlib.suppress(ValidationError):
            latest = Summary.model_validate(row.value).given_task_state(row.state)
            jobs += [
                render.TaskJob(
                    row.dag_id, row.run_id, row.task_id, row.map_index, job, job is not latest
                )
                for job in latest.started_since(since.timestamp())
            ]
    return HTMLResponse(render.overview_page(jobs, days, now.timestamp(), dag), headers=_HEADERS)


@app.exception_handler(RequestValidationError)
def wrong_address(request: Request, error: RequestValidationError) -> HTMLResponse:
    text = " ".join(f"{each['loc'][-1]}: {each['msg']}." for each in error.errors())
    page = render.notice_page("This address is not valid", text, live=False)
    return HTMLResponse(page, status_code=422, headers=_HEADERS)


def _may_see(request: Request, user: GetUserDep, dag_id: str) -> bool:
    # Airflow 3.1 takes the DAG only from the request's path.
    about = Request({**request.scope, "path_params": {"dag_id": dag_id}})
    try:
        for right in _RIGHTS:
            requires_access_dag("GET", right)(about, user)
    except HTTPException:
        return False
    return True


def _select_xcoms(**where: object) -> Any:
    """Return a query for XComs, each with the state of its task."""
    ids = ("dag_id", "run_id", "task_id", "map_index")
    columns = [getattr(XComModel, name) for name in ids]
    is_its_task = and_(*(getattr(TaskInstance, column.key) == column for column in columns))
    query = select(*columns, XComModel.value, TaskInstance.state).select_from(XComModel)
    wanted = (getattr(XComModel, name) == value for name, value in where.items())
    return query.join(TaskInstance, is_its_task).where(*wanted)


def _xcoms(
    dag_id: str, run_id: str, task_id: str, key: str, map_index: int | None = None
) -> dict[int, Any]:
    """Return the rows of a task's XComs of one key, by map index."""
    query = _select_xcoms(dag_id=dag_id, run_id=run_id, task_id=task_id, key=key)
    if map_index is not None:
        query = query.where(XComModel.map_index == map_index)
    with create_session() as session:
        return {row.map_index: row for row in session.execute(query)}


def _batch_page(stored: object, read: Callable[..., dict[int, Any]]) -> str:
    """Return a batch's page, which is the same on the tabs of `split` and `collect`.

    It shows the final result once there is one, and otherwise the shards' current state.
    """
    try:
        view = BatchView.model_validate(stored)
        collect = f"{view.shard_task_id.removesuffix('shard')}collect"
        ends = (BatchView.model_validate(r.value) for r in read(collect, BATCH_VIEW_XCOM).values())
        end = next((each for each in ends if each.plan == view.plan), None)
        totals = read(view.shard_task_id, TOTALS_XCOM).items()
        jobs = {i: Summary.model_validate(r.value).given_task_state(r.state) for i, r in totals}
    except ValidationError:
        return _unreadable(BATCH_VIEW_XCOM)
    # A shard that is running after the batch's end must have been cleared.
    if end and all(job.has_ended for job in jobs.values()):
        return render.batch_page(end)
    running = {"state": "running", "message": "", "is_in_time": None}
    return render.batch_page((end or view).model_copy(update=running).with_jobs(jobs))


def _unreadable(key: str) -> str:
    return render.notice_page(
        "This job's page cannot be read",
        f"The XCom {key} was changed, or written by a later release. "
        "Give the API server the same airflow-skynomad as the triggerers.",
    )


def _task_page(row: Any, back: str) -> str:
    if row is None:
        return render.notice_page(
            "No SkyNomad job here",
            "This tab shows where a SkyNomad task runs and what it saves. "
            "If this is one, its job appears as soon as it starts.",
        )
    try:
        view = View.model_validate(row.value)
    except ValidationError:
        return _unreadable(VIEW_XCOM)
    # The page refreshes after the end too, since the task may be retried or cleared.
    return render.run_page(view, live=True, task_state=row.state, back=back)
