"""This module controls a DAG run and its tasks through Airflow's REST API."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx

from demo.task_log import TaskLog
from demo.waiting import wait_for

FINAL_STATES = ("success", "failed", "upstream_failed", "skipped")


@dataclass(frozen=True)
class Run:
    """A run is a handle on one DAG run in a live Airflow."""

    api: httpx.Client
    logs: Path
    dag_id: str
    run_id: str

    @property
    def path(self) -> str:
        return f"/dags/{self.dag_id}/dagRuns/{self.run_id}"

    def state(self) -> str:
        return str(self.api.get(self.path).raise_for_status().json()["state"])

    def delete(self) -> None:
        """Delete the run, after queueing it again because Airflow will not delete a running one.

        Pause the DAG first, or the scheduler may start the run again.
        """
        self.api.patch(self.path, json={"state": "queued"}).raise_for_status()
        self.api.delete(self.path).raise_for_status()

    def task(self, task_id: str, map_index: int = -1) -> Task:
        return Task(self, task_id, map_index)


@dataclass(frozen=True)
class Task:
    """A task is a handle on one task instance of a run."""

    run: Run
    task_id: str
    map_index: int = -1

    def state(self) -> str | None:
        """Return the task's state, or None if it is not yet scheduled or expanded."""
        response = self.run.api.get(self._instance)
        if response.status_code == httpx.codes.NOT_FOUND:
            return None
        state: str | None = response.raise_for_status().json()["state"]
        return state

    def wait(self) -> str:
        """Wait for the task to end, after any retries, and return its final state."""
        return wait_for(
            f"{self.task_id} to end",
            lambda: state if (state := self.state()) in FINAL_STATES else None,
            every=2,
        )

    def result(self) -> Any:
        return self.xcom("return_value")

    def xcom(self, key: str) -> Any:
        """Return the task's XCom value for this key, or None if it has not been pushed."""
        response = self.run.api.get(
            f"{self.run.path}/taskInstances/{self.task_id}/xcomEntries/{key}",
            params={"map_index": self.map_index},
        )
        if response.status_code == httpx.codes.NOT_FOUND:
            return None
        return response.raise_for_status().json()["value"]

    def mark(self, state: str) -> None:
        """Set the task's state, as "Mark as failed" or "Mark as success" does in the UI."""
        self.run.api.patch(self._instance, json={"new_state": state}).raise_for_status()

    def clear(self) -> None:
        body = {
            "dry_run": False,
            "only_failed": False,
            "dag_run_id": self.run.run_id,
            "task_ids": [self.task_id if self.map_index < 0 else [self.task_id, self.map_index]],
        }
        path = f"/dags/{self.run.dag_id}/clearTaskInstances"
        self.run.api.post(path, json=body).raise_for_status()

    def triggerer_id(self) -> int | None:
        job = self.run.api.get(self._instance).raise_for_status().json()["triggerer_job"]
        return int(job["id"]) if job else None

    def log(self, attempt: int = 1) -> TaskLog:
        return TaskLog(self.log_folder, attempt)

    @property
    def log_folder(self) -> Path:
        run = self.run
        folder = run.logs / f"dag_id={run.dag_id}/run_id={run.run_id}/task_id={self.task_id}"
        return folder / f"map_index={self.map_index}" if self.map_index >= 0 else folder

    @property
    def _instance(self) -> str:
        path = f"{self.run.path}/taskInstances/{self.task_id}"
        return f"{path}/{self.map_index}" if self.map_index >= 0 else path
