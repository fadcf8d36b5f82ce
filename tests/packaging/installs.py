"""Virtual environments outside the checkout, and what any install of the package must hold."""

import os
import subprocess
import sys
from pathlib import Path

from uv import find_uv_bin

CHECKOUT = Path(__file__).parents[2]
# uv compiles nothing, and without this some machines would compile Airflow in every process.
KEEP_BYTECODE = {"PYTHONDONTWRITEBYTECODE": ""}


def run(*argv, cwd=CHECKOUT, env=None):
    env = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"} | (env or {})
    done = subprocess.run(argv, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def uv(*args):
    return run(find_uv_bin(), *args)


class Install:
    def __init__(self, folder, constraints, *requirements):
        self.folder, self.python = folder, folder / "venv/bin/python"
        uv("venv", "--python", sys.executable, folder / "venv")
        uv("pip", "install", "--python", self.python, "--constraints", constraints, *requirements)
        [self.packages] = folder.glob("venv/lib/python*/site-packages")

    def run(self, program, *args, env=None):
        env = {"AIRFLOW_HOME": str(self.folder / "home"), **KEEP_BYTECODE, **(env or {})}
        return run(self.python.with_name(program), *args, cwd=self.folder, env=env)

    def files(self):
        """Those of the package, named as in the repository."""
        paths = self.packages.glob("airflow_skynomad/**/*")
        return {str(path.relative_to(self.packages)) for path in paths if path.is_file()}
