"""This module installs Docker on the machine if necessary, and pulls the job's image."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import tempfile
import time

from airflow_skynomad.agent.ends import End
from airflow_skynomad.agent.log import Log
from airflow_skynomad.agent.prepare.registry import registry_login
from airflow_skynomad.agent.protocol import Stage

_APT = """set -eo pipefail; export DEBIAN_FRONTEND=noninteractive
install() { apt-get install -y -o DPkg::Lock::Timeout=300 "$@"; }
apt-get update || true
"""
INSTALL_DOCKER = _APT + "install docker.io"
# Ubuntu does not package NVIDIA's toolkit. Docker looks for it only at start, so it is restarted.
INSTALL_TOOLKIT = (
    _APT
    + """if ! install nvidia-container-toolkit; then
  site=https://nvidia.github.io/libnvidia-container key=/usr/share/keyrings/skynomad-nvidia.asc
  curl -fsSL --retry 5 $site/gpgkey | tee $key >/dev/null
  echo "deb [signed-by=$key] $site/stable/deb/\\$(ARCH) /" |
    tee /etc/apt/sources.list.d/skynomad-nvidia.list
  apt-get update; install nvidia-container-toolkit
fi
if command -v docker; then systemctl try-restart docker.service; fi"""
)
_TOOLKIT_PROGRAMS = ("nvidia-container-runtime-hook", "nvidia-ctk")
_PAUSES_SECONDS = (0.5, 2, 5, 15, 30, 60, 60, None)
_HOPELESS = re.compile(
    r"not found|manifest unknown|name unknown|does not exist|denied|unauthorized|forbidden"
    r"|no basic auth|authentication required|invalid reference|no matching manifest|no space left",
    re.IGNORECASE,
)
_NO_DAEMON = re.compile(
    r"connect to (the docker (daemon|api)|podman)|error during connect|docker daemon running"
    r"|docker\.sock|client version \S+ is too|context \S+.* (not found|does not exist)",
    re.IGNORECASE,
)
ANSWER_SECONDS = 20.0
"""The Docker daemon gets this long to answer a query that needs no network."""
_DAEMON_PAUSES_SECONDS = (1, 2, 4, 8, 15)
"""We wait for the Docker daemon in these steps, since it may still be starting after a boot."""


def run(
    *argv: str, stdin: str = "", seconds: float | None = None
) -> subprocess.CompletedProcess[str]:
    """Run a command, and return its exit code and output without raising if it fails."""
    return subprocess.run(
        argv,
        input=stdin,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=seconds,
        check=False,
    )


def find_docker(log: Log, *, is_own_machine: bool, has_gpus: bool) -> str:
    """Return the path of `docker`, or raise `End`.

    On a machine that we launched, Docker and NVIDIA's toolkit are installed if they are missing.
    """
    if is_own_machine and shutil.which("apt-get"):
        if has_gpus and not any(map(shutil.which, _TOOLKIT_PROGRAMS)):
            _install("NVIDIA Container Toolkit", INSTALL_TOOLKIT, log)
        if not shutil.which("docker"):
            _install("Docker", INSTALL_DOCKER, log)
    if path := shutil.which("docker"):
        return os.path.abspath(path)
    raise End(
        Stage.BROKEN if is_own_machine else Stage.FAILED,
        "image= needs Docker, which the machine lacks. Install it, choose a "
        "machine_image that has it, or leave image= out and use setup=.",
        is_image_unfit=is_own_machine,
    )


def _install(name: str, script: str, log: Log) -> None:
    log.say(f"The machine image has no {name}, so it is being installed.")
    if (done := run("bash", "-c", script)).returncode:
        raise End(
            Stage.BROKEN,
            f"image= needs {name}, and installing it failed: {done.stderr.strip()[-300:]}. "
            "Choose a machine_image that has it, or give the machine a way to its repository",
        )


def pull_image(
    docker: str, image: str, store_url: str, log: Log, *, is_own_machine: bool = False
) -> None:
    """Pull an image unless the machine has it, or raise `End`.

    On a host that we did not launch, a failure fails the job, since a new launch would use the same
    host.
    """
    if _has_image(docker, image, log, is_own_machine):
        return
    log.say(f"Pulling {image}.")
    said = ""
    for pause in _PAUSES_SECONDS:
        # The configuration is temporary, so that the registry's token does not stay on the disk.
        with tempfile.TemporaryDirectory() as config:
            options, login_trouble = _log_in(docker, config, image, store_url)
            pull = run(docker, *options, "pull", "--quiet", "--", image)
        if pull.returncode == 0:
            return
        trouble = pull.stderr.strip()[-500:]
        if _NO_DAEMON.search(trouble):
            _revive_daemon(docker, image, trouble, log, is_own_machine)
            continue
        # A failed login may have a temporary cause, so it gets a few more tries.
        if _HOPELESS.search(trouble) and not (login_trouble and pause and pause < 10):
            raise End(
                Stage.FAILED,
                f"the image {image} cannot be pulled: {trouble}{login_trouble}. Check its name "
                "and tag, and that it is public or the machine's identity may read it.",
            )
        if pause:
            if not said:
                log.say(said := f"The pull failed, and is being tried again: {trouble}")
            time.sleep(pause)
    stage = Stage.BROKEN if is_own_machine else Stage.FAILED
    raise End(stage, f"the image {image} could not be pulled: {trouble}")


def _has_image(docker: str, image: str, log: Log, is_own_machine: bool) -> bool:
    has_image, trouble = _inspect(docker, image)
    return _revive_daemon(docker, image, trouble, log, is_own_machine) if trouble else has_image


def _inspect(docker: str, image: str) -> tuple[bool, str | None]:
    """Return whether Docker has the image, and an error if its daemon is silent, else None."""
    try:
        done = run(docker, "image", "inspect", "--", image, seconds=ANSWER_SECONDS)
    except subprocess.TimeoutExpired:
        return False, f"`docker image inspect` was still waiting after {ANSWER_SECONDS:g} seconds"
    is_silent = done.returncode and _NO_DAEMON.search(done.stderr)
    return not done.returncode, done.stderr.strip()[-500:] if is_silent else None


def _revive_daemon(docker: str, image: str, trouble: str, log: Log, is_own_machine: bool) -> bool:
    """Start the Docker daemon and return whether it has the image, or raise `End` if we cannot."""
    cause = f"the Docker daemon does not answer: {trouble.rstrip('.')}"
    if not is_own_machine:
        raise End(
            Stage.FAILED,
            f"image= cannot be used, as {cause}. Start Docker on this host and let this user "
            "reach it, or leave image= out and use setup=.",
        )
    log.say(f"Starting Docker, as {cause}.")
    if shutil.which("systemctl"):
        run("systemctl", "start", "--no-block", "docker.service")
    for pause in _DAEMON_PAUSES_SECONDS:
        time.sleep(pause)
        has_image, still = _inspect(docker, image)
        if not still:
            return has_image
    raise End(
        Stage.BROKEN,
        f"image= cannot be used, as {cause}. Choose a machine_image on which Docker starts, or "
        "leave image= out and use setup=.",
        is_image_unfit=True,
    )


def _log_in(docker: str, config: str, image: str, store_url: str) -> tuple[list[str], str]:
    """Log in to the image's registry if needed. Return Docker's options and any error's text."""
    try:
        login = registry_login(image, store_url)
    except Exception as error:  # Each SDK has its own.
        return [], f" (the login failed: {error})"
    if login is None:
        return [], ""
    options = ["--config", config]
    arguments = ["login", "--username", login.user, "--password-stdin", login.host]
    done = run(docker, *options, *arguments, stdin=login.password)
    return options, f" (the login failed: {done.stderr.strip()})" if done.returncode else ""
