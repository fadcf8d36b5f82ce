"""In an Airflow of its own: a running triggerer would race the command for the trigger."""

import pytest

from demo import machines
from demo.waiting import wait_for

pytestmark = pytest.mark.xdist_group("airflow")


def test_airflow_dags_test_runs_the_job_inline(idle_airflow, folder):
    idle_airflow.command("db", "migrate")

    idle_airflow.command("dags", "test", "inline")

    assert (folder / "inline-output/name").read_text() == "inline\n"
    wait_for("every process to end", lambda: not machines.processes(folder / "inline"), seconds=60)
