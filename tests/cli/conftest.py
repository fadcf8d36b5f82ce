import os
import subprocess
import sys

import pytest


@pytest.fixture
def skynomad():
    """The command, in a process of its own."""

    def run(*arguments, env=None):
        return subprocess.run(
            [sys.executable, "-m", "airflow_skynomad.cli", *map(str, arguments)],
            env=os.environ | (env or {}),
            capture_output=True,
            text=True,
            check=False,
        )

    return run
