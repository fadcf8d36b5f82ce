"""Time the creation of a job's Python environment, and installs into it with pip and with uv.

Each install starts from a new environment and empty caches, and ends with the first import, since
uv leaves the compiling of bytecode until then. The time for uv includes installing uv. Run it with
a Python that has pip and none of the packages. It downloads from the index that pip and uv are set
up to use.
"""

from __future__ import annotations

import argparse
import os
import resource
import shlex
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from airflow_skynomad.agent.run import python_scripts
from airflow_skynomad.agent.run.python_env import PythonEnv

CREATIONS = 9
INSTALLERS = {"pip": "pip install --quiet", "uv": "uv pip install --quiet"}


def creation_seconds() -> tuple[float, float]:
    """Return the median seconds to create the job's environment, and to create a bare venv."""
    ours, standard = [], []
    for _ in range(CREATIONS):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            PythonEnv(Path(folder, "ours"), is_own_machine=False)
            ours.append((middle := time.perf_counter()) - start)
            command = [sys.executable, "-m", "venv", "--without-pip", f"{folder}/standard"]
            subprocess.run(command, check=True)
            standard.append(time.perf_counter() - middle)
    return statistics.median(ours), statistics.median(standard)


def install_seconds(installer: str, packages: list[str], modules: str) -> tuple[float, float]:
    """Return the wall-clock and processor seconds of an install and its first import."""
    with tempfile.TemporaryDirectory() as folder:
        variables = PythonEnv(Path(folder, "python"), is_own_machine=False).variables()
        if shutil.which("uv"):  # A cloud's image has none.
            python_scripts.write_uv(Path(folder, "python/bin"))
        variables |= {"PIP_CACHE_DIR": f"{folder}/pip", "UV_CACHE_DIR": f"{folder}/uv"}
        env = os.environ | variables
        env.pop("PYTHONDONTWRITEBYTECODE", None)
        first_import = shlex.join(["python", "-c", f"import {modules}"])
        script = f"{INSTALLERS[installer]} {shlex.join(packages)} && {first_import}"
        start, used = time.perf_counter(), _processor_seconds()
        subprocess.run(["bash", "-c", script], env=env, cwd=folder, check=True)
        return time.perf_counter() - start, _processor_seconds() - used


def _processor_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("packages", nargs="*", help="what to install; default: nothing")
    parser.add_argument("--modules", help="what to import then; default: the packages' names")
    parser.add_argument("--runs", type=int, default=1, help="installs with each installer")
    arguments = parser.parse_args()
    ours, standard = creation_seconds()
    print(f"Creating it: {ours * 1000:.0f} ms, against {standard * 1000:.0f} ms for a bare venv.")
    if not (packages := arguments.packages):
        return
    modules = arguments.modules or ",".join(packages)
    runs = [
        {name: install_seconds(name, packages, modules) for name in INSTALLERS}
        for _ in range(arguments.runs)
    ]
    clock = {name: statistics.median(run[name][0] for run in runs) for name in INSTALLERS}
    for name in INSTALLERS:
        used = statistics.median(run[name][1] for run in runs)
        print(f"{name}: {clock[name]:.1f} s, and {used:.1f} s of processor time.")
    print(f"uv is {clock['pip'] / clock['uv']:.1f} times as fast.")


if __name__ == "__main__":
    main()
