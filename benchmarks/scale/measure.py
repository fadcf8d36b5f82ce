"""This module makes one run of the scale benchmark, on a new database, triggerer and clouds."""

from __future__ import annotations

import base64
import logging
import math
import os
import secrets
import sys
import time
from collections import Counter
from collections.abc import Callable, Sized
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.scheduler.job import JobSpec
from airflow_skynomad.scheduler.state.lease import lease_seconds
from benchmarks.scale.figures import Figures, Phase, longest_gap
from benchmarks.scale.samples import Samples, read_samples
from benchmarks.stand_ins.buckets import LINE
from benchmarks.stand_ins.server import StandIns
from demo import postgres
from demo.airflow import Airflow
from demo.waiting import wait_for

if TYPE_CHECKING:
    from benchmarks.scale.tasks import Tasks

CANCELS = 20
START_LIMIT_SECONDS = 240.0
SETTLE_SECONDS = 30.0
"""How long after the steady phase a cancel or a page may still arrive."""


def measure(jobs: int, seconds: float, per_loop: int, programs: Path, home: Path) -> Figures:
    """Run `jobs` jobs in a real triggerer, and return the measurements.

    Call this in a process of its own, because it changes the environment and imports Airflow.
    """
    if "airflow" in sys.modules:
        raise RuntimeError("Airflow is imported already, and would use another database than ours.")
    home.mkdir(parents=True)
    with ExitStack() as stack:
        clouds = stack.enter_context(StandIns())
        database = stack.enter_context(postgres.running(programs, home / "postgres.out"))
        env = _environment(jobs, home, database, clouds.url)
        env["AIRFLOW__TRIGGERER__MAX_TRIGGER_TO_SELECT_PER_LOOP"] = str(per_loop)
        for name in [name for name in os.environ if name.startswith(("AIRFLOW", "AWS_", "OTEL_"))]:
            del os.environ[name]
        # As in the triggerer's supervisor, hooks here read their connections from the database.
        os.environ.update(env, _AIRFLOW_PROCESS_CONTEXT="server")
        logging.disable(logging.WARNING)
        os.environ["AIRFLOW__LOGGING__LOGGING_LEVEL"] = "ERROR"
        from benchmarks.scale.tasks import Tasks

        tasks = Tasks(jobs, clouds.connections())
        airflow = Airflow(home, home / "dags", env)
        stack.callback(airflow.stop)
        airflow.start_triggerer()
        return _Run(airflow, tasks, clouds).measure(seconds)


def _environment(jobs: int, home: Path, database: str, proxy: str) -> dict[str, str]:
    return {
        "AIRFLOW_HOME": str(home),
        "AIRFLOW__CORE__FERNET_KEY": base64.urlsafe_b64encode(secrets.token_bytes(32)).decode(),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
        "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN": database,
        "AIRFLOW__LOGGING__LOGGING_LEVEL": "INFO",
        "AIRFLOW__SKYNOMAD__DEPLOYMENT": "benchmark",
        "AIRFLOW__TRIGGERER__CAPACITY": str(2 * jobs),
        # Airflow's defaults, which the demo shortens.
        "AIRFLOW__TRIGGERER__JOB_HEARTBEAT_SEC": "5",
        "AIRFLOW__TRIGGERER__TRIGGERER_HEALTH_CHECK_THRESHOLD": "30",
        "PYTHONPATH": str(Path(__file__).parents[2]),
        # A call that is meant for a real cloud ends at the stand-ins, which report it.
        "https_proxy": proxy,
        "no_proxy": "127.0.0.1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_GCE_CHECK": "true",
    }


@dataclass(frozen=True)
class _Counters:
    at: float
    cloud_calls: Counter[str]
    supervisor_cpu_seconds: float
    runner_cpu_seconds: float
    memory_bytes: int

    def until(self, end: _Counters, samples: Samples) -> Phase:
        return Phase(
            seconds=end.at - self.at,
            lags=[lag for at, lag in samples.lags if self.at <= at < end.at],
            waits=[wait for at, wait in samples.waits if self.at <= at < end.at],
            airflow_calls=sum(self.at <= at < end.at for at in samples.calls),
            cloud_calls=end.cloud_calls - self.cloud_calls,
            runner_cpu_seconds=end.runner_cpu_seconds - self.runner_cpu_seconds,
            supervisor_cpu_seconds=end.supervisor_cpu_seconds - self.supervisor_cpu_seconds,
            collections=[took for at, took in samples.collections if self.at <= at < end.at],
        )


class _Run:
    def __init__(self, airflow: Airflow, tasks: Tasks, clouds: StandIns) -> None:
        self._airflow, self._tasks, self._clouds = airflow, tasks, clouds
        self._path = airflow.home / "samples.jsonl"
        self._keys: list[str] = []
        """Each job's name in the clouds."""
        self._marked_at: dict[int, float] = {}
        self._oldest_page_seconds = 0.0

    def measure(self, seconds: float) -> Figures:
        self._tasks.defer_bystander(str(self._path))
        triggers = self._tasks.submit()
        self._keys = [trigger.ticket["job"] for trigger in triggers]
        self._wait("the triggerer to answer", lambda: len(read_samples(self._path).waits) > 2)
        self._clouds.buckets.journal_writes.clear()  # A submitted job's lease is free.

        idle = self._counters()
        self._tasks.defer_jobs(triggers)
        with suppress(TimeoutError):  # Reported as a fault, beside the figures.
            self._wait("every job to run", self._all_run, START_LIMIT_SECONDS)
        started = self._counters()
        self._cancel_some(seconds, began_at=idle.at)
        end = self._counters()
        with suppress(TimeoutError):
            self._wait("the last cancels and pages", lambda: not self._faults(), SETTLE_SECONDS)
        self._wait("the last samples", lambda: read_samples(self._path).lags[-1][0] > end.at)

        samples = read_samples(self._path)
        return Figures(
            jobs=len(triggers),
            start=idle.until(started, samples),
            steady=started.until(end, samples),
            lease_seconds=lease_seconds(JobSpec(Program(()), 0.0)),
            longest_gap_seconds=self._longest_gap(),
            cancel_seconds=[self._ended_at(job) - at for job, at in self._marked_at.items()],
            oldest_page_seconds=self._oldest_page_seconds,
            idle_bytes=idle.memory_bytes,
            busy_bytes=max(started.memory_bytes, end.memory_bytes),
            faults=self._faults(),
        )

    def _cancel_some(self, seconds: float, began_at: float) -> None:
        """Run the steady phase, and cancel some jobs on both clouds at even intervals."""
        jobs, steady_at = len(self._keys), time.time()
        cancels = min(CANCELS, jobs // 2)
        for turn in range(cancels):
            job = turn * (jobs // cancels)
            job += (job + turn) % 2
            self._marked_at[job] = time.time()
            self._tasks.mark_failed(job)
            time.sleep(max(0.0, steady_at + (turn + 1) * seconds / cancels - time.time()))
            self._look_at_pages(began_at)

    def _look_at_pages(self, began_at: float) -> None:
        """Update the age of the oldest job page. A missing page is as old as the run."""
        now, pages = time.time(), self._tasks.pages()
        oldest = min(pages[job].as_of if job in pages else began_at for job in self._kept())
        self._oldest_page_seconds = max(self._oldest_page_seconds, now - oldest)

    def _faults(self) -> list[str]:
        pages, kept, cancelled = self._tasks.pages(), self._kept(), set(self._marked_at)
        states = {job: page.summary.state for job, page in pages.items()}
        with self._clouds.lock:
            alive = Counter(
                each.job for each in self._clouds.machines.values() if not each.ended_at
            )
        logs = self._airflow.home.glob("logs/*/*/task_id=job/map_index=*/*.trigger.*")
        heard = {int(log.parent.name.partition("=")[2]) for log in logs if LINE in log.read_text()}
        found: dict[str, Sized] = {
            "were never told to run": set(self._keys) - self._clouds.buckets.started,
            "are no longer deferred": kept - self._tasks.deferred(),
            "have not exactly one machine": [job for job in kept if alive[self._keys[job]] != 1],
            "have no output in their task's log": kept - heard,
            "have no page that shows them running": [j for j in kept if states.get(j) != "running"],
            "were cancelled and have a machine": [j for j in cancelled if alive[self._keys[j]]],
            "were cancelled and have no page that says so": [
                job for job in cancelled if states.get(job) != "cancelled"
            ],
        }
        faults = [f"{len(jobs)} jobs {what}" for what, jobs in found.items() if jobs]
        return faults + [f"No stand-in answered {call}" for call in self._clouds.unanswered[:3]]

    def _longest_gap(self) -> float:
        with self._clouds.lock:
            writes, now = self._clouds.buckets.journal_writes, time.time()
            return max(
                longest_gap(writes[key], None if job in self._marked_at else now)
                for job, key in enumerate(self._keys)
            )

    def _ended_at(self, job: int) -> float:
        """Return when the cloud was told to end the job's last machine."""
        with self._clouds.lock:
            own = [each for each in self._clouds.machines.values() if each.job == self._keys[job]]
        return max((machine.ended_at or math.inf for machine in own), default=math.inf)

    def _kept(self) -> set[int]:
        return set(range(len(self._keys))) - self._marked_at.keys()

    def _all_run(self) -> bool:
        return len(self._clouds.buckets.started) == len(self._keys)

    def _counters(self) -> _Counters:
        supervisor, *runner = processes = self._processes()
        with self._clouds.lock:
            calls = self._clouds.calls.copy()
        # Proportional, since the runner is a fork and shares pages with its supervisor.
        memory = sum(process.memory_full_info().pss for process in processes)
        return _Counters(time.time(), calls, _cpu(supervisor), sum(map(_cpu, runner)), memory)

    def _processes(self) -> list[psutil.Process]:
        if processes := self._airflow.processes("triggerer"):
            return processes
        last_lines = (self._airflow.home / "triggerer.out").read_text()[-4000:]
        raise RuntimeError(f"The triggerer has exited:\n{last_lines}")

    def _wait(self, what: str, is_so: Callable[[], bool], seconds: float = 120.0) -> None:
        wait_for(what, lambda: self._processes() and is_so(), seconds, every=1.0)


def _cpu(process: psutil.Process) -> float:
    times = process.cpu_times()
    return float(times.user + times.system)
