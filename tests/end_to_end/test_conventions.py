"""Callbacks, an outlet and the decorator, in a real Airflow."""

import pytest

from demo import machines
from demo.waiting import wait_for
from tests.end_to_end.scenario import Scenario

pytestmark = [pytest.mark.xdist_group("airflow"), pytest.mark.timeout(900)]


def test_callbacks_the_outlet_and_a_mapped_function_work_in_one_run(airflow):
    job, calls = Scenario(airflow, "conventions"), airflow.home.parent / "conventions.calls"

    wait_for("the callback", lambda: calls.exists() and "job at risk north-a" in calls.read_text())
    job.wait_for_line("Adopted the on-demand machine")
    [machine] = job.launched()
    assert machines.processes(machine.folder)
    job.gate.touch()
    job.assert_ends_as("success")
    assert job.launched() == [machine]
    [event] = airflow.api.get("/assets/events").raise_for_status().json()["asset_events"]
    assert event["extra"] == job.task.result()

    for index, word in enumerate(["CRÈME BRÛLÉE!", 'IT\'S "$HOME"!']):
        task = job.run.task("shout", map_index=index)
        assert task.wait() == "success", task.log().text()
        assert task.result() == word

    assert job.run.task("doomed").wait() == "failed"
    wait_for("the last callback", lambda: len(calls.read_text().splitlines()) >= 4)
    assert sorted(calls.read_text().splitlines()) == [
        "doomed failure None",
        "doomed retry None",
        "job at risk north-a",
        "job success None",
    ]
