"""Starts the job's setup and command, with their environment variables."""

from __future__ import annotations

import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path

from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.ends import End
from airflow_skynomad.agent.log import Log
from airflow_skynomad.agent.prepare.docker import find_docker, pull_image
from airflow_skynomad.agent.prepare.gpus import list_gpus
from airflow_skynomad.agent.protocol import OWN_MACHINE, Program, Stage
from airflow_skynomad.agent.run import causes, efa
from airflow_skynomad.agent.run.container import Container
from airflow_skynomad.agent.run.environment import expand, expand_env, over
from airflow_skynomad.agent.run.job import Job, Listener
from airflow_skynomad.agent.run.process import Process
from airflow_skynomad.agent.run.python_env import PythonEnv
from airflow_skynomad.agent.run.reports import Reports
from airflow_skynomad.agent.run.shell import script_of, watched


class Runner:
    """A `Runner` starts the job's processes, in a container or a virtual environment."""

    def __init__(self, disk: Disk, log: Log, variables: Mapping[str, str]) -> None:
        self.container: Container | None = None
        self._python: PythonEnv | None = None
        self._placement_variables = variables
        self._variables_by_name: dict[str, dict[str, str | None]] = {}
        self.secrets: dict[str, str] = {}
        self._disk = disk
        self._log = log
        self._processes: list[Process] = []
        self._reports: dict[str, Reports] = {}
        self._entry_point: tuple[list[str], Path] | None = None

    def use_image(self, image: str, store_url: str) -> None:
        has_gpus, is_own = bool(list_gpus().names), OWN_MACHINE in os.environ
        docker = find_docker(self._log, is_own_machine=is_own, has_gpus=has_gpus)
        pull_image(docker, image, store_url, self._log, is_own_machine=is_own)
        self.container = Container(docker, image, self._disk, self._log, has_gpus=has_gpus)

    def find_entry_point(self) -> Path:
        """Use the image's entry point as the command, and return its working directory."""
        assert self.container
        argv, folder = self._entry_point = self.container.entry_point()
        self._log.say(f"The command is the image's own, in {folder}: {shlex.join(argv)}")
        return folder

    def use_own_python(self) -> None:
        """Give the job a virtual environment. A job in a container has its image's Python."""
        self._python = PythonEnv(self._disk.python, is_own_machine=OWN_MACHINE in os.environ)

    def has_failed_lines(self) -> bool:
        """Return whether the setup or the command went on after one of its lines had failed."""
        for reports in self._reports.values():
            reports.read()
        return any(reports.failed_lines for reports in self._reports.values())

    def has_lost_container(self) -> bool:
        return self.container is not None and not self.container.is_alive()

    def start(
        self,
        name: str,
        argv: Sequence[str],
        program: Program,
        ours: Mapping[str, str],
        listener: Listener | None = None,
    ) -> Job:
        """Start the setup or the command, as `name` says. `ours` holds the agent's variables."""
        is_setup, script, cwd = name == "setup", script_of(argv), self._disk.code
        if self._entry_point and not is_setup:
            argv, cwd = self._entry_point
        if name not in self._variables_by_name:  # A shard's command is started many times.
            self._variables_by_name[name] = self._variables(program, ours) | {"PWD": str(cwd)}
            if not is_setup and OWN_MACHINE in os.environ and efa.has_efa():
                self._variables_by_name[name] |= self._efa_variables(self._variables_by_name[name])
        variables, argv = self._variables_by_name[name], expand(argv, ours)
        is_shipped = cwd == self._disk.code
        if script_problem := causes.find_script_problem(argv, script, cwd) if is_shipped else None:
            self._log.say(f"The {name} may not work. {script_problem}.")
        if script is not None:
            pipe = self._disk.reports_pipe(name)
            if name in self._reports:
                self._reports[name].close()
            self._reports[name] = Reports(name, script, pipe, self._log.say)
            argv = ["bash", "-c", watched(script, pipe, is_setup=is_setup)]
        try:
            job = self._spawn(argv, variables, listener, cwd)
        except (OSError, ValueError) as error:
            code = 127 if isinstance(error, FileNotFoundError) else 126  # As a shell would.
            why = script_problem or causes.explain(code)
            raise End(Stage.FAILED, f"the {name} could not start: {error}. {why}", code) from None
        job.reports, job.script_problem = self._reports.get(name), script_problem
        self._processes.append(job)
        if not is_setup:
            job.folders = [path for path in (program.checkpoint_dir, program.output_dir) if path]
        return job

    def kill(self) -> None:
        for process in self._processes:
            process.kill()
            process.drain()

    def close(self) -> None:
        """Kill the job's processes and remove its container.

        Call this after the last save, since the job's folders may be in the container.
        """
        self.kill()
        if self.container:
            self.container.remove()
        if self._python:
            self._python.close()

    def _variables(self, program: Program, ours: Mapping[str, str]) -> dict[str, str | None]:
        """Return the variables to set on top of the machine's or the image's. None unsets one."""
        exports = self._reports["setup"].exports() if "setup" in self._reports else {}
        if names := [name for name in exports if name not in ours]:
            self._log.say(f"The command gets these as the setup left them: {', '.join(names)}.")
        python = self._python.variables() if self._python else {}
        env = expand_env(program.env, ours, lambda: self._inherited() | python)
        defaults = {"PYTHONUNBUFFERED": "1", **python, **self._placement_variables}
        variables = {**defaults, **env, **self.secrets, **exports, **ours}
        if self._python and (path := variables["PATH"]):
            variables["PATH"] = self._python.before_the_parent(path)
        return variables

    def _inherited(self) -> dict[str, str]:
        return self.container.variables() if self.container else dict(os.environ)

    def _efa_variables(self, variables: Mapping[str, str | None]) -> dict[str, str]:
        """Return the variables that NCCL needs to use EFA.

        Call this after the setup, which may install the libraries.
        """
        view = self.container.view() if self.container else self._disk.view
        found = efa.find_efa(view, over(self._inherited(), variables))
        if found.warning:
            self._log.say(f"{found.warning}.")
        elif found.variables:
            self._log.say(f"So that NCCL finds EFA, {' and '.join(found.variables)} will be set.")
        return found.variables

    def _spawn(
        self,
        argv: Sequence[str],
        variables: Mapping[str, str | None],
        listener: Listener | None,
        cwd: Path,
    ) -> Job:
        if self.container:
            return self.container.start(argv, variables, listener, cwd)
        return Job(argv, over(os.environ, variables), self._disk, self._log, listener)
