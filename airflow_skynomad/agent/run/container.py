"""Runs the setup and the command in one container, so that what the setup installs stays."""

from __future__ import annotations

import contextlib
import json
import os
import resource
import signal
import subprocess
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.ends import End
from airflow_skynomad.agent.log import Log
from airflow_skynomad.agent.prepare.docker import run
from airflow_skynomad.agent.protocol import Stage
from airflow_skynomad.agent.run.environment import over
from airflow_skynomad.agent.run.job import Job, Listener
from airflow_skynomad.agent.run.proc import Entry, process_table
from airflow_skynomad.agent.view import View

RDMA_DEVICES = Path("/dev/infiniband")
_HAND_OVER = 'mkdir -p "$1" && chown "$2" "${1%/*}/" && chown -Rh "$2" "$1"'


class Container:
    """A `Container` is the job's Docker container, which lives no longer than the agent."""

    def __init__(self, docker: str, image: str, disk: Disk, log: Log, *, has_gpus: bool) -> None:
        self._docker, self._image = docker, image
        self._disk = disk
        self._log = log
        self._name = f"skynomad-{uuid.uuid4().hex[:12]}"
        options = ["--rm", "--interactive", "--init", "--name", self._name]
        options += ["--network", "host", "--ipc", "host", "--ulimit", "memlock=-1"]
        # It runs as the agent's user, so that the job and the agent can change each other's files.
        options += ["--user", f"{os.getuid()}:{os.getgid()}"]
        options += ["--volume", f"{disk.root}:{disk.root}"]
        options += ["--volume", f"{disk.inputs}:{disk.inputs}:ro"]
        options += ["--gpus", "all"] if has_gpus else []
        # Docker's own limit on open files can be 1,024.
        options += ["--ulimit", f"nofile={resource.getrlimit(resource.RLIMIT_NOFILE)[1]}"]
        for device in sorted(RDMA_DEVICES.glob("*")):
            options += ["--device", str(device)] if device.is_char_device() else []
        # `cat` exits when its stdin closes, so the container ends however the agent does.
        self._docker_run = subprocess.Popen(
            [docker, "run", *options, "--entrypoint", "cat", "--", image],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            bufsize=0,
            start_new_session=True,
        )
        self._await_echo(image)

    def start(
        self,
        argv: Sequence[str],
        variables: Mapping[str, str | None],
        listener: Listener | None,
        cwd: Path,
    ) -> Job:
        # Unlike those of `docker run`, these variables are not stored with the container.
        options = [word for name in variables for word in ("--env", name)]
        options += ["--workdir", str(cwd)]
        earlier = self._sessions()
        process = _Exec(
            [self._docker, "exec", *options, self._name, *argv],
            over(os.environ, variables),
            self._disk,
            self._log,
            listener,
        )
        process.follow(
            lambda: next((s for s in self._sessions() if s not in earlier), None),
            next(iter(earlier), None),
        )
        return process

    def entry_point(self) -> tuple[list[str], Path]:
        """Return what `docker run` would start in the image, and in which folder."""
        shown = run(self._docker, "image", "inspect", "--", self._image)
        config = json.loads(shown.stdout)[0]["Config"]
        if not (argv := [*(config.get("Entrypoint") or ()), *(config.get("Cmd") or ())]):
            why = f"the image {self._image} has no ENTRYPOINT and no CMD. Give command="
            raise End(Stage.FAILED, why)
        return argv, Path(config.get("WorkingDir") or "/")

    def variables(self) -> dict[str, str]:
        """Return the image's own environment variables."""
        listed = self._exec("cat", "/proc/self/environ").stdout
        return dict(os.fsdecode(each).partition("=")[::2] for each in listed.split(b"\0"))

    def view(self) -> View:
        """Return a view of the container's files through /proc.

        A mount would not do, since the job could not rename a mounted folder.
        """
        pids = _oldest_first(self._top(), process_table())
        root = Path(f"/proc/{pids[0]}/root" if pids else os.devnull)
        return View(root, self._disk.root)

    def hand_over(self, folder: Path) -> None:
        """Create a folder in the container, and make a non-root agent own it and its parent."""
        if not os.getuid():
            return
        owner = f"{os.getuid()}:{os.getgid()}"
        done = self._exec("sh", "-c", _HAND_OVER, "sh", str(folder), owner, as_root=True)
        if done.returncode:
            said = (done.stdout + done.stderr).decode(errors="replace").strip()[-500:]
            raise OSError(said + ". The image must have `sh`" * (done.returncode in (126, 127)))

    def is_alive(self) -> bool:
        return self._docker_run.poll() is None

    def remove(self) -> None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            argv = [self._docker, "rm", "--force", self._name]
            subprocess.run(argv, capture_output=True, timeout=30, check=False)

    def _exec(self, *argv: str, as_root: bool = False) -> subprocess.CompletedProcess[bytes]:
        user = ["--user", "0"] if as_root else []
        command = [self._docker, "exec", *user, self._name, *argv]
        return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)

    def _await_echo(self, image: str) -> None:
        assert self._docker_run.stdin
        assert self._docker_run.stdout
        echo, said = f"{self._name} is up\n".encode(), b""
        with contextlib.suppress(BrokenPipeError):
            self._docker_run.stdin.write(echo)
        for line in self._docker_run.stdout:
            if line == echo:
                return
            said += line
        raise End(
            Stage.FAILED,
            f"a container of {image} did not start: {said.decode(errors='replace').strip()[-500:]}"
            ". The image must have `cat`, and GPUs need the NVIDIA Container Toolkit.",
        )

    def _sessions(self) -> list[int]:
        listed, table = self._top(), process_table()
        return [table[pid].session for pid in _oldest_first(listed, table)]

    def _top(self) -> list[int]:
        """Return the host's process ids for the container's processes."""
        listed = run(self._docker, "top", self._name, "-o", "pid").stdout
        return [int(word) for word in listed.split() if word.isdigit()]


def _oldest_first(pids: list[int], table: dict[int, Entry]) -> list[int]:
    return sorted((pid for pid in pids if pid in table), key=lambda pid: table[pid].born)


class _Exec(Job):
    """An `_Exec` is a job under `docker exec`.

    That forwards no signals, so they are sent straight to the session that it started.
    """

    def follow(self, find_session: Callable[[], int | None], init: int | None) -> None:
        self._adopter = init
        while True:
            was_running = self.is_running()
            self._session = find_session()
            if self._session or not was_running:
                return
            time.sleep(0.02)

    @property
    def exit_code(self) -> int | None:
        code = super().exit_code
        return 128 - code if code and 128 < code <= 128 + signal.SIGSYS else code
