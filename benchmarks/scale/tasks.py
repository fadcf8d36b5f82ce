"""This module puts deferred tasks in Airflow's database, without a scheduler or a worker.

Airflow reads its settings as it is imported, so import this only once they are in the environment.
"""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from typing import Any, cast

from airflow.dag_processing.bundles.manager import DagBundlesManager
from airflow.models.connection import Connection
from airflow.models.serialized_dag import SerializedDagModel
from airflow.models.taskinstance import TaskInstance
from airflow.models.trigger import Trigger
from airflow.models.xcom import XComModel
from airflow.sdk import DAG, BaseOperator
from airflow.sdk.exceptions import TaskDeferred
from airflow.serialization.definitions.dag import SerializedDAG
from airflow.serialization.serialized_objects import DagSerialization, LazyDeserializedDAG
from airflow.triggers.base import BaseTrigger
from airflow.utils.db import initdb
from airflow.utils.session import create_session
from airflow.utils.state import DagRunState, TaskInstanceState
from airflow.utils.types import DagRunTriggeredByType, DagRunType
from sqlalchemy import select
from sqlalchemy.orm import Session

from airflow_skynomad.operators.skynomad import SkyNomadOperator
from airflow_skynomad.page.view import VIEW_XCOM, View
from airflow_skynomad.triggers.skynomad import SkyNomadTrigger
from benchmarks.scale.bystander import Bystander
from benchmarks.stand_ins.server import PLACEMENTS

_BUNDLE = "dags-folder"
_JOB: dict[str, Any] = {"task_id": "job", "command": "train", "work": "10h", "deadline": "15h"}
_SUBMITTERS = 16


class Tasks:
    """This class creates a DAG run with `jobs` mapped jobs, half on each cloud, and a bystander.

    A job is identified by its map index.
    """

    def __init__(self, jobs: int, connections: Mapping[str, Mapping[str, Any]]) -> None:
        self._placements = [[PLACEMENTS[job % len(PLACEMENTS)]] for job in range(jobs)]
        with DAG("scale", schedule=None) as dag:
            SkyNomadOperator.partial(**_JOB).expand(placements=self._placements)
            BaseOperator(task_id="bystander")
        initdb()
        DagBundlesManager().sync_bundles_to_db()  # type: ignore[no-untyped-call]
        with create_session() as session:
            session.add_all(Connection(name, **fields) for name, fields in connections.items())
            stored, now = LazyDeserializedDAG.from_dag(dag), datetime.now(UTC)
            SerializedDAG.bulk_write_to_db(_BUNDLE, None, [stored], session=session)
            SerializedDagModel.write_dag(stored, _BUNDLE, session=session)
            session.flush()
            self._run = DagSerialization.from_dict(stored.data).create_dagrun(
                run_id="run",
                run_after=now,
                start_date=now,
                run_type=DagRunType.MANUAL,
                triggered_by=DagRunTriggeredByType.TEST,
                state=DagRunState.RUNNING,
                session=session,
            )
            for ti in self._instances("job", session) + self._instances("bystander", session):
                ti.try_number, ti.start_date, ti.state = 1, now, TaskInstanceState.RUNNING

    def submit(self) -> list[SkyNomadTrigger]:
        """Execute each job's operator up to its deferral."""
        with create_session() as session:
            instances = self._instances("job", session)
        operators = [
            SkyNomadOperator(**_JOB, placements=each, dag=DAG("scale", schedule=None))
            for each in self._placements[: len(PLACEMENTS)]
        ]

        def execute(ti: TaskInstance) -> SkyNomadTrigger:
            context: Any = {"ti": ti, "dag_run": self._run}
            try:
                operators[ti.map_index % len(operators)].execute(context)
            except TaskDeferred as deferral:
                return cast(SkyNomadTrigger, deferral.trigger)
            raise AssertionError("the task did not defer")

        with ThreadPoolExecutor(_SUBMITTERS) as pool:
            return list(pool.map(execute, instances))

    def defer_bystander(self, path: str) -> None:
        self._defer("bystander", [Bystander(path)])

    def defer_jobs(self, triggers: list[SkyNomadTrigger]) -> None:
        """Mark every job as deferred to its trigger, in one transaction."""
        self._defer("job", [*triggers])

    def mark_failed(self, job: int) -> None:
        with create_session() as session:
            one = select(TaskInstance).filter_by(task_id="job", map_index=job)
            session.scalars(one).one().set_state(TaskInstanceState.FAILED, session=session)

    def deferred(self) -> set[int]:
        with create_session() as session:
            query = select(TaskInstance.map_index).filter_by(task_id="job", state="deferred")
            return set(session.scalars(query))

    def pages(self) -> dict[int, View]:
        with create_session() as session:
            query = select(XComModel.map_index, XComModel.value).filter_by(key=VIEW_XCOM)
            return {job: View.model_validate(value) for job, value in session.execute(query)}

    def _defer(self, task_id: str, triggers: list[BaseTrigger]) -> None:
        with create_session() as session:
            rows = [Trigger.from_object(trigger) for trigger in triggers]
            session.add_all(rows)
            session.flush()
            for ti, row in zip(self._instances(task_id, session), rows, strict=True):
                ti.state, ti.trigger_id = TaskInstanceState.DEFERRED, row.id
                ti.next_method = "execute_complete"

    def _instances(self, task_id: str, session: Session) -> list[TaskInstance]:
        query = select(TaskInstance).filter_by(task_id=task_id).order_by(TaskInstance.map_index)
        return list(session.scalars(query))
