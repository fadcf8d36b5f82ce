"""Takes a task through a try in this process, in the steps that Airflow's processes would."""

import asyncio
import json
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib import import_module

import psutil
import pytest
from airflow.sdk import DAG
from airflow.sdk.api.datamodels._generated import DagRun
from airflow.sdk.exceptions import TaskDeferred

from airflow_skynomad import Local, SkyNomadOperator


def quick_task(folder, command, dag=None, **arguments):
    """A job on `Local` that is launched at once and watched closely."""
    dag = dag or DAG("nightly")
    dag.fileloc = str(folder / "dag.py")
    defaults = {
        "work": "5s",
        "deadline": "10s",
        "cold_start": "3s",
        "poll_interval": "0.2s",
        "placements": [Local(str(folder / "cloud"))],
    }
    return SkyNomadOperator(task_id="train", dag=dag, command=command, **defaults | arguments)


@dataclass
class TaskTry:
    """Stands in for the task instance too."""

    task: object
    try_number: int = 1
    max_tries: int = 0
    map_index: int = -1
    run_id: str = "run"
    start_date: datetime = field(default_factory=lambda: datetime.now(UTC))
    xcoms: dict = field(default_factory=dict)

    def __post_init__(self):
        self.dag_id, self.task_id = self.task.dag_id, self.task.task_id
        run = DagRun(
            dag_id=self.dag_id,
            run_id=self.run_id,
            logical_date=None,
            data_interval_start=None,
            data_interval_end=None,
            run_after=self.start_date,
            start_date=self.start_date,
            end_date=None,
            run_type="manual",
            state="running",
            consumed_asset_events=[],
            partition_key=None,
        )
        self.context = {"ti": self, "dag": self.task.dag, "dag_run": run, "ds": "2025-03-10"}

    def xcom_push(self, key, value):
        self.xcoms[self.task_id, key] = as_stored(value)

    def xcom_pull(self, task_ids, key, **_):
        return self.xcoms.get((task_ids, key))

    def render(self):
        self.task = self.context["task"] = self.task.prepare_for_execution()
        self.task.render_template_fields(self.context)
        self.task = self.context["task"]  # A mapped task has put its unmapped self there.
        return self.task

    def defer(self):
        with pytest.raises(TaskDeferred) as deferred:
            self.render().execute(self.context)
        self.deferral = deferred.value
        return self

    def trigger(self):
        """A new copy, from what the database would hold."""
        path, arguments = as_stored(self.deferral.trigger.serialize())
        module, _, name = path.rpartition(".")
        return getattr(import_module(module), name)(**arguments)

    def resume(self, event):
        arguments = {"event": as_stored(event.payload)}
        return self.task.resume_execution(self.deferral.method_name, arguments, self.context)

    def finish(self):
        return self.resume(asyncio.run(first_event(self.trigger())))


def as_stored(value):
    return json.loads(json.dumps(value))


async def first_event(trigger):
    return await anext(trigger.run())


WAITS = 'echo $$ >> "{0}/pids"; until [ -e "{0}/go" ] || [ ! -e "{0}" ]; do sleep 0.1; done'
"""A command, given its folder, that notes each start and ends when told to."""


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.05)


async def start_driving(trigger, folder):
    """The task that drives a `WAITS` job, and the job's process once it runs."""
    driving = asyncio.create_task(first_event(trigger))
    pids = folder / "pids"
    await until(lambda: driving.done() or (pids.exists() and pids.read_text()))
    assert not driving.done(), driving.result()
    return driving, psutil.Process(int(pids.read_text().split()[-1]))


async def interrupt(task):
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
