"""This module runs a real Airflow in a temporary home, listening on loopback only."""

from __future__ import annotations

import base64
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn, Self

import httpx
import psutil

from demo import machines
from demo.runs import Run, Task
from demo.transport import OneWriteAtATime
from demo.waiting import wait_for

USER = "admin"

SETTINGS = {
    "API__HOST": "127.0.0.1",
    "API__WORKERS": "1",
    "CORE__DAGS_ARE_PAUSED_AT_CREATION": "False",
    # The default asks DNS for this machine's full name.
    "CORE__HOSTNAME_CALLABLE": "socket.gethostname",
    "CORE__LOAD_EXAMPLES": "False",
    "CORE__PARALLELISM": "2",
    "CORE__SIMPLE_AUTH_MANAGER_USERS": f"{USER}:admin",
    "DAG_PROCESSOR__PARSING_PROCESSES": "1",
    # The files do not change, and each parse takes a core from the job.
    "DAG_PROCESSOR__MIN_FILE_PROCESS_INTERVAL": "3600",
    "CORE__DAGBAG_IMPORT_TIMEOUT": "120",
    "DAG_PROCESSOR__DAG_FILE_PROCESSOR_TIMEOUT": "150",
    # A dead triggerer's work is taken over after 10 s, where the default is 30.
    "TRIGGERER__JOB_HEARTBEAT_SEC": "2",
    "TRIGGERER__TRIGGERER_HEALTH_CHECK_THRESHOLD": "10",
}


class Airflow:
    """This context manager starts Airflow's components, and ends them on exit.

    It also ends every `Local` machine under `home`. `env` is added to each component's environment,
    and can override any setting. `python` is the interpreter in which Airflow is installed.
    """

    def __init__(
        self,
        home: Path,
        dags: Path,
        env: Mapping[str, str] | None = None,
        python: Path = Path(sys.executable),
    ) -> None:
        self.python = python
        self.home = home.resolve()
        self.home.mkdir(parents=True, exist_ok=True)
        self.password = secrets.token_urlsafe(12)
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        self.api = httpx.Client(
            base_url=f"{self.url}/api/v2",
            timeout=120,
            trust_env=False,
            transport=OneWriteAtATime(),
        )
        self._components: dict[str, subprocess.Popen[bytes]] = {}
        settings = {
            **SETTINGS,
            "API__PORT": str(port),
            "API__BASE_URL": self.url,
            "API__SECRET_KEY": secrets.token_hex(),
            "API_AUTH__JWT_SECRET": secrets.token_hex(),
            "CORE__DAGS_FOLDER": str(dags.resolve()),
            "CORE__FERNET_KEY": base64.urlsafe_b64encode(secrets.token_bytes(32)).decode(),
            "CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": str(self.home / "passwords.json"),
        }
        self.env = {
            # The user's own Airflow settings could point at a real database or metrics server.
            **{k: v for k, v in os.environ.items() if not k.startswith(("AIRFLOW", "OTEL_"))},
            **{f"AIRFLOW__{name}": value for name, value in settings.items()},
            "AIRFLOW_HOME": str(self.home),
            "no_proxy": "*",
            **(env or {}),
        }

    def __enter__(self) -> Self:
        try:
            self._start_all()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def trigger(self, dag_id: str) -> Run:
        """Start a run, as soon as the DAG has been parsed."""
        wait_for(f"the DAG {dag_id} to be parsed", lambda: self._has_parsed(dag_id))
        run = Run(self.api, self.home / "logs", dag_id, f"run-{secrets.token_hex(4)}")
        body = {"dag_run_id": run.run_id, "logical_date": None}
        self.api.post(f"/dags/{dag_id}/dagRuns", json=body).raise_for_status()
        return run

    def command(self, *args: str) -> str:
        """Run `airflow <args>` and return its output, or raise `RuntimeError` if it fails."""
        name = "-".join(args[:2])
        self.spawn(name, *args)
        code = self._components[name].wait()
        del self._components[name]
        output = self.output(name)
        if code:
            raise RuntimeError(f"airflow {' '.join(args)} exited with {code}:\n{output[-4000:]}")
        return output

    def output(self, name: str) -> str:
        """Return what a component has printed since it was last started."""
        return self._output(name).read_text(errors="replace")

    def add_connection(self, conn_id: str, as_json: str) -> None:
        """Add a connection, given as the JSON that an `AIRFLOW_CONN_` variable would hold."""
        fields = json.loads(as_json)
        body = {**fields, "connection_id": conn_id, "extra": json.dumps(fields.get("extra", {}))}
        self.api.post("/connections", json=body).raise_for_status()

    def add_variable(self, key: str, value: str) -> None:
        self.api.post("/variables", json={"key": key, "value": value}).raise_for_status()

    def pause(self, dag_id: str, paused: bool = True) -> None:
        self.api.patch(f"/dags/{dag_id}", json={"is_paused": paused}).raise_for_status()

    def start_triggerer(self, name: str = "triggerer") -> None:
        # Airflow's log servers listen on every interface, and the logs are on this disk anyway.
        self.spawn(name, "triggerer", "--skip-serve-logs")

    def triggerer_of(self, task: Task) -> str | None:
        """Return the name of the triggerer that runs the task's trigger, or None if none does."""
        # Airflow knows a triggerer only by a number, which also ends the names of its log files.
        suffix = f".trigger.{task.triggerer_id()}.log"
        for name, component in self._components.items():
            if any(f.path.endswith(suffix) for f in psutil.Process(component.pid).open_files()):
                return name
        return None

    def processes(self, name: str) -> list[psutil.Process]:
        """Return a component's process and its children, except the machines that it launched."""
        component = self._components[name]
        if component.poll() is not None:
            return []
        parent = psutil.Process(component.pid)
        return [p for p in (parent, *parent.children(recursive=True)) if not machines.machine_of(p)]

    def terminate(self, name: str) -> int:
        """Send SIGTERM to a component, wait for it to exit, and return its exit code."""
        component = self._components[name]
        component.terminate()
        wait_for(f"the {name} to exit", lambda: component.poll() is not None)
        return self._components.pop(name).returncode

    def kill(self, name: str) -> None:
        """SIGKILL a component and its children. The machines that it launched keep running."""
        component, processes = self._components[name], self.processes(name)
        with suppress(ProcessLookupError):
            os.killpg(component.pid, signal.SIGKILL)
        # Airflow gives some children a process group of their own.
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        component.wait()
        del self._components[name]

    def serve(self) -> NoReturn:
        """Keep Airflow running until interrupted, and raise if a component dies."""
        while True:
            self.raise_if_any_died()
            time.sleep(1)

    @contextmanager
    def down(self, then_python: Path) -> Iterator[None]:
        """Stop Airflow for the block, then restart it on another interpreter as in an upgrade."""
        self._kill_all()
        yield
        self.python = then_python
        self._start_all()

    def raise_if_any_died(self) -> None:
        for name, component in list(self._components.items()):
            if (code := component.poll()) is not None:
                last_lines = self.output(name)[-4000:]
                raise RuntimeError(f"Airflow's {name} exited with {code}:\n{last_lines}")

    def stop(self) -> None:
        self._kill_all()
        machines.power_off(self.home)
        self.api.close()

    def _kill_all(self) -> None:
        # Nothing in a throw-away home is worth the wait for a graceful shutdown.
        for name in list(self._components):
            self.kill(name)

    def _migrate(self) -> None:
        self.command("db", "migrate")

    def _start_all(self) -> None:
        (self.home / "passwords.json").write_text(json.dumps({USER: self.password}))
        self._migrate()
        self.spawn("api-server", "api-server")
        self.spawn("dag-processor", "dag-processor")
        self.spawn("scheduler", "scheduler", "--skip-serve-logs")
        self.start_triggerer()
        token = wait_for("the API server", self._log_in)
        self.api.headers["Authorization"] = f"Bearer {token}"

    def spawn(self, name: str, *args: str) -> None:
        """Start `airflow <args>` as a component of this name."""
        path = os.pathsep.join([str(self.python.parent), *os.get_exec_path(self.env)])
        with self._output(name).open("wb") as output:
            self._components[name] = subprocess.Popen(
                [self.python, "-m", "airflow", *args],
                cwd=self.home,
                env={**self.env, "PATH": path},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )

    def _output(self, name: str) -> Path:
        return self.home / f"{name}.out"

    def _log_in(self) -> str | None:
        self.raise_if_any_died()
        login = {"username": USER, "password": self.password}
        try:
            response = self.api.post(f"{self.url}/auth/token", json=login)
        except httpx.TransportError:
            return None
        return str(response.raise_for_status().json()["access_token"])

    def _has_parsed(self, dag_id: str) -> bool:
        self.raise_if_any_died()
        for error in self.api.get("/importErrors").raise_for_status().json()["import_errors"]:
            raise RuntimeError(f"{error['filename']} does not parse:\n{error['stack_trace']}")
        return self.api.get(f"/dags/{dag_id}").is_success


def free_port() -> int:
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return int(listener.getsockname()[1])
