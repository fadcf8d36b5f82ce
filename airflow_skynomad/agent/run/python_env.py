"""This module creates the job's virtual environment, on top of the Python that runs the agent.

That *parent* Python is the machine image's, or Airflow's on `Local`. Its packages stay importable,
while pip installs into the job's environment and removes nothing outside it. Creating the
environment starts no process and installs nothing, so it is quick and needs no `ensurepip`.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import site
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

from airflow_skynomad.agent.run import python_scripts

_PARENT_PTH = "zz_skynomad.pth"
"""Python reads .pth files in name order, and this one must come after the job's own."""


class PythonEnv:
    """This is a job's own virtual environment, which also sees the packages of the machine."""

    def __init__(self, folder: Path, *, is_own_machine: bool) -> None:
        """Create the environment in `folder`."""
        self._is_own_machine = is_own_machine
        # `PATH` cannot hold a folder with a colon in its name, so a link stands in for that.
        self._links = tempfile.mkdtemp(prefix="skynomad-") if os.pathsep in str(folder) else None
        if self._links:
            Path(self._links, "disk").symlink_to(folder.parent)
            folder = Path(self._links, "disk", folder.name)
        self._folder = folder
        self._bin = self._folder / "bin"
        # This lets `pip install --user` work. On `Local` that could change Airflow's packages.
        has_system_packages = is_own_machine and sys.prefix == sys.base_prefix
        venv.create(self._folder, system_site_packages=has_system_packages, symlinks=True)
        packages = next(self._folder.glob("lib/*/site-packages"))
        lines = [] if has_system_packages else [_adding(path) for path in _parent_packages()]
        lines += [f"import sys; sys.path.append({path!a})" for path in _bundled_pip()]
        (packages / _PARENT_PTH).write_text("".join(f"{line}\n" for line in lines))
        python_scripts.inherit_scripts(self._bin)
        python_scripts.write_pip(self._bin)
        if not shutil.which("uv"):
            python_scripts.write_uv(self._bin)
        if is_own_machine:
            _show_to_the_parent(packages)

    def variables(self) -> dict[str, str]:
        """Return the environment variables that make the job use this environment.

        `VIRTUAL_ENV` is left unset, because uv would prefer it to a conda environment that the job
        activates.
        """
        variables = {"PATH": f"{self._bin}{os.pathsep}{os.environ.get('PATH', os.defpath)}"}
        if self._is_own_machine:
            # uv links files from its cache, which is possible only within a file system.
            variables["UV_CACHE_DIR"] = os.environ.get("UV_CACHE_DIR", f"{self._folder}/uv-cache")
        if not os.access(self._bin / "pip", os.X_OK):
            # On a file system mounted with noexec, the shell finds the parent's pip instead.
            variables["PIP_PYTHON"] = str(self._bin / "python")
        return variables

    def before_the_parent(self, path: str) -> str:
        """Return the job's own `PATH`, with this environment put ahead of the parent Python."""
        folders, parent = path.split(os.pathsep), python_scripts.parent_bin()
        for index, folder in enumerate(folders):
            if folder == str(self._bin):
                break
            if os.path.isabs(folder) and os.path.realpath(folder) == parent:
                return os.pathsep.join([*folders[:index], str(self._bin), *folders[index:]])
        return path

    def close(self) -> None:
        """Remove the temporary link to the environment, if one was needed."""
        if self._links:
            shutil.rmtree(self._links, ignore_errors=True)


def _parent_packages() -> list[str]:
    known = {*site.getsitepackages(), site.getusersitepackages()}
    return [path for path in sys.path if path in known]


def _adding(folder: str) -> str:
    """Return a .pth line that adds a folder of packages. A bare path would miss editable ones."""
    return f"import site; site.addsitedir({folder!a})"


def _bundled_pip() -> list[str]:
    """Return the path of Python's bundled pip wheel, if the parent Python has no pip installed."""
    if any(Path(folder, "pip").is_dir() for folder in _parent_packages()):
        return []
    bundled = Path(sysconfig.get_path("stdlib"), "ensurepip/_bundled")
    folder = Path(sysconfig.get_config_var("WHEEL_PKG_DIR") or bundled)
    return [str(path) for path in sorted(folder.glob("pip-*.whl"))[-1:]]


def _show_to_the_parent(packages: Path) -> None:
    """Let a script that names `/usr/bin/python3` import what the job installs.

    The agent runs with `-I`, so it does not read the user's site directory.
    """
    with contextlib.suppress(OSError):
        folder = Path(site.getusersitepackages())
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _PARENT_PTH).write_text(f"{packages}\n")
