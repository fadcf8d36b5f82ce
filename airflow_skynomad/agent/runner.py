"""Starting the job's processes, with their variables."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence

from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.ends import End
from airflow_skynomad.agent.environment import expand
from airflow_skynomad.agent.log import Log
from airflow_skynomad.agent.process import Process
from airflow_skynomad.agent.protocol import Program, Stage


class Runner:
    def __init__(self, disk: Disk, log: Log) -> None:
        self.secrets: dict[str, str] = {}
        self._disk = disk
        self._log = log
        self._processes: list[Process] = []

    def start(
        self, name: str, argv: Sequence[str], program: Program, ours: Mapping[str, str]
    ) -> Process:
        variables = {"PYTHONUNBUFFERED": "1", **program.env, **self.secrets, **ours}
        variables["PWD"] = str(self._disk.code)
        try:
            process = self._spawn(expand(argv, ours), variables)
        except (OSError, ValueError) as error:
            code = 127 if isinstance(error, FileNotFoundError) else 126  # As a shell would.
            raise End(Stage.FAILED, f"the {name} could not start: {error}", code) from None
        self._processes.append(process)
        return process

    def close(self) -> None:
        for process in self._processes:
            process.kill()
            process.drain()

    def _spawn(self, argv: list[str], variables: dict[str, str]) -> Process:
        return Process(argv, {**os.environ, **variables}, self._disk.code, self._log)
