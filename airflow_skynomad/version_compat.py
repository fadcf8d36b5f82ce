"""This module hides how Airflow's releases differ in behaviour. `sdk` covers renamed imports."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import re
import threading
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from importlib import import_module, metadata
from typing import TYPE_CHECKING, Any
from uuid import UUID

if TYPE_CHECKING:
    from airflow.timetables.base import DagRunInfo, DataInterval, Timetable
    from airflow.triggers.base import BaseTrigger
    from pendulum import DateTime

    from airflow_skynomad.scheduler.job import JobId

# Only three numbers are read, so a release candidate or a vendor's build counts as its release.
# Airflow itself is not imported, which would cost a job that is run by hand several seconds.
_RELEASE = tuple(map(int, re.findall(r"\d+", metadata.version("apache-airflow"))[:3]))
AIRFLOW_V_3_0_PLUS = _RELEASE >= (3, 0)
AIRFLOW_V_3_1_PLUS = _RELEASE >= (3, 1)
AIRFLOW_V_3_2_PLUS = _RELEASE >= (3, 2)
AIRFLOW_V_3_3_PLUS = _RELEASE >= (3, 3)


def airflows_own_sla(sla: object) -> Any:
    """Return the `sla` to pass to `BaseOperator`. It is None on Airflow 3, which has no SLAs."""
    return sla if isinstance(sla, timedelta) and not AIRFLOW_V_3_0_PLUS else None


def core_timetable(timetable: Any) -> Timetable:
    """Return a timetable that can compute runs. From 3.2, a DAG holds only a description of one."""
    if AIRFLOW_V_3_2_PLUS:
        from airflow.serialization.encoders import coerce_to_core_timetable

        timetable = coerce_to_core_timetable(timetable)
    core: Timetable = timetable
    return core


def next_run_info(
    timetable: Timetable, last: DagRunInfo | None, earliest: DateTime | None = None
) -> DagRunInfo | None:
    """Return the scheduled run after `last`, or the first from `earliest`, even if it is past.

    Return None if the timetable has no more runs.
    """
    from airflow.timetables.base import TimeRestriction

    restriction = TimeRestriction(earliest=earliest, latest=None, catchup=True)
    if AIRFLOW_V_3_2_PLUS:
        return timetable.next_dagrun_info_v2(last_dagrun_info=last, restriction=restriction)
    return timetable.next_dagrun_info(
        last_automated_data_interval=last.data_interval if last else None, restriction=restriction
    )


def run_info(run: Any, run_after: DateTime, interval: DataInterval | None) -> DagRunInfo:
    """Return a DAG run as a timetable's `DagRunInfo`, with the partition that 3.2 requires."""
    from airflow.timetables.base import DagRunInfo

    names = ("partition_date", "partition_key") if AIRFLOW_V_3_2_PLUS else ()
    return DagRunInfo(run_after, interval, **{name: getattr(run, name, None) for name in names})


def runs_inline(trigger: BaseTrigger) -> bool:
    """Return whether `dag.test()` runs the trigger, so that no triggerer would take the job over.

    A triggerer gives each trigger its task instance, and `dag.test()` does not. Airflow 3's
    private names only tell `dag.test()` from other callers, so no job depends on them.
    """
    if trigger.task_instance is not None:
        return False
    try:
        from airflow.sdk.execution_time import task_runner
        from airflow.sdk.execution_time.supervisor import InProcessSupervisorComms
    except ImportError:
        return True
    return isinstance(getattr(task_runner, "SUPERVISOR_COMMS", None), InProcessSupervisorComms)


def can_ask_task_state(trigger: BaseTrigger) -> bool:
    """Return whether the trigger knows its task instance, as it does in a real triggerer."""
    return trigger.task_instance is not None


def may_be_a_kill(trigger: BaseTrigger, error: BaseException) -> bool:
    """Return whether the error that stopped a trigger may mean that its task was ended.

    A timeout counts, since Airflow 2 then fails the task without resuming it, and Airflow 3 may
    have no worker free.
    """
    if not isinstance(error, asyncio.CancelledError) or not can_ask_task_state(trigger):
        return False
    # From 3.3 a kill comes with a message. Before, it is cancelled just as a restart is.
    return bool(error.args) or not AIRFLOW_V_3_3_PLUS


def has_timed_out(trigger: BaseTrigger) -> bool:
    """Return whether the timeout that the task deferred with has passed."""
    if AIRFLOW_V_3_0_PLUS:
        timeout_at = getattr(trigger, "timeout_after", None)
    else:
        timeout_at = getattr(trigger.task_instance, "trigger_timeout", None)
        if timeout_at and not timeout_at.tzinfo:  # The database column has no time zone.
            timeout_at = timeout_at.replace(tzinfo=UTC)
    return timeout_at is not None and timeout_at < datetime.now(UTC)


def task_state(ti: Any) -> str | None:
    """Return a task's current state: None if it was cleared, or "removed" if deleted. It blocks."""
    if not AIRFLOW_V_3_0_PLUS:
        return _task_state_in_database(ti)
    from airflow.sdk.execution_time.task_runner import RuntimeTaskInstance

    by_run = RuntimeTaskInstance.get_task_states(
        dag_id=ti.dag_id, run_ids=[ti.run_id], task_ids=[ti.task_id], map_index=ti.map_index
    )
    state: str | None = next(iter(by_run.get(ti.run_id, {}).values()), "removed")
    return state


def _task_state_in_database(ti: Any) -> str | None:
    from airflow.models.taskinstance import TaskInstance
    from airflow.utils.session import create_session

    key = {name: getattr(ti, name) for name in ("dag_id", "run_id", "task_id", "map_index")}
    with create_session() as session:
        row = session.query(TaskInstance.state).filter_by(**key).first()
    state: str | None = row[0] if row else "removed"
    return state


@functools.cache
def avoid_deadlock_in(thread_name: str) -> None:
    """On Airflow 3.2.0 and 3.2.1, patch the triggerer so that these threads cannot deadlock it.

    There, a thread that calls Airflow holds a lock while it waits for the event loop. If another
    provider's trigger masks a secret just then, it takes that lock on the loop, and the triggerer
    hangs. The socket has a second lock that is enough, so threads of this name skip the first. All
    other threads call as before.
    """
    if not (3, 2, 0) <= _RELEASE <= (3, 2, 1):
        return
    from airflow.jobs.triggerer_job_runner import TriggerCommsDecoder
    from asgiref.sync import async_to_sync

    locking_send = TriggerCommsDecoder.send

    def send(comms: TriggerCommsDecoder, msg: Any) -> Any:
        if threading.current_thread().name == thread_name:
            return async_to_sync(comms.asend)(msg)
        return locking_send(comms, msg)

    TriggerCommsDecoder.send = send  # type: ignore[method-assign,assignment]


def created_at(ti: Any) -> datetime | None:
    """Return when a task instance was created or last cleared, or None if its ID is no UUIDv7."""
    ti_id = getattr(ti, "id", None)
    if not (isinstance(ti_id, UUID) and ti_id.version == 7):
        return None
    return datetime.fromtimestamp(int.from_bytes(ti_id.bytes[:6]) / 1000, UTC)


def has_teams() -> bool:
    """Return whether this Airflow runs in multi-team mode."""
    from airflow_skynomad.sdk import conf

    return AIRFLOW_V_3_2_PLUS and conf.getboolean("core", "multi_team", fallback=False)


def team_of_this_task() -> str | None:
    """Return the running task's team, or None if Airflow has no teams.

    Airflow 3.2 does not tell a task its team, so the name of its DAG bundle is used instead.
    """
    if not has_teams():
        return None
    from airflow.sdk import get_current_context

    context: Any = get_current_context()
    run, ti = context["dag_run"], context["ti"]
    team: str | None = run.team_name if hasattr(run, "team_name") else ti.bundle_instance.name
    return team


def is_missing_connection(error: Exception) -> bool:
    """Return whether an error means that a connection does not exist. 3.0 says so only in text."""
    from airflow_skynomad.sdk import AirflowNotFoundException

    return isinstance(error, AirflowNotFoundException) or "CONNECTION_NOT_FOUND" in str(error)


def variable(key: str) -> str | None:
    """Return an Airflow Variable's value, or None if there is none. It blocks."""
    from airflow_skynomad.sdk import Variable

    value = Variable.get(key, None)
    return None if value is None else str(value)


def connection(conn_id: str) -> Any:
    """Return an Airflow connection, or None if there is none. It blocks."""
    from airflow_skynomad.sdk import BaseHook

    try:
        return BaseHook.get_connection(conn_id)
    except Exception as error:
        if is_missing_connection(error):
            return None
        raise


@contextlib.contextmanager
def collecting_dags() -> Iterator[list[Any]]:
    """Yield a list that, once the block has ended, holds every DAG that was defined in it."""
    context = import_module(
        "airflow.sdk.definitions._internal.contextmanager"
        if AIRFLOW_V_3_0_PLUS
        else "airflow.models.dag"
    ).DagContext
    dags: list[Any] = []
    context.current_autoregister_module_name = __name__
    try:
        yield dags
        dags += [dag for dag, _ in context.autoregistered_dags]
    finally:
        context.autoregistered_dags.clear()
        context.current_autoregister_module_name = None


def push_xcom(job: JobId, key: str, value: Any) -> None:
    """Write an XCom for a job's task. It blocks.

    On Airflow 3 this bypasses a custom XCom backend, which the API server might not reach.
    """
    from airflow_skynomad.sdk import XCom

    getattr(XCom, "_set_xcom_in_db", XCom.set)(
        key,
        value,
        dag_id=job.dag_id,
        task_id=job.task_id,
        run_id=job.run_id,
        map_index=job.map_index,
    )
