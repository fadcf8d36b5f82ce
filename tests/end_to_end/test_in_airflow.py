"""The DAGs of `dags/scenarios.py`, in one real Airflow with a real triggerer."""

from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import numpy as np

from demo import machines
from demo.reference import uninterrupted_weights
from demo.waiting import wait_for


def output_of(task):
    return Path(url2pathname(urlparse(task.result()["output_url"]).path))


def wait_for_line(task, text):
    def seen():
        assert task.state() != "failed", task.log().text()
        return text in task.log().text()

    wait_for(f"{text!r} in the log", seen)


def assert_succeeds(task):
    assert task.wait() == "success", task.log().text()


def assert_no_process_is_left(cloud):
    wait_for("every process to end", lambda: not machines.processes(cloud), seconds=60)


def test_preempted_job_resumes_in_another_region_with_the_same_result(airflow, folder):
    points = np.random.default_rng(1).normal(size=(200, 2))
    data = folder / "points.csv"
    np.savetxt(data, np.column_stack([points, points.prod(axis=1) > 0]), delimiter=",")

    task = airflow.trigger("moved").task("job")
    wait_for_line(task, "Starting from scratch")
    pool = airflow.api.get("/pools/default_pool").json()
    assert (pool["deferred_slots"], pool["occupied_slots"]) == (1, 0)
    assert_succeeds(task)

    launched = [(machine.zone, machine.mode) for machine in machines.launched(folder / "moved")]
    assert launched == [("west-a", "spot"), ("east-a", "spot")]
    result = task.result()
    assert (result["preemptions"], result["migrations"], result["deadline_met"]) == (1, 1, True)
    assert 0 < result["cost_usd"] < result["on_demand_cost_usd"]
    weights = (output_of(task) / "weights.npy").read_bytes()
    assert weights == uninterrupted_weights(data, "--steps", "1400")

    story = task.log().text().lower()
    assert story.count("starting from scratch") == 1
    for event in ("deadline", "west-a", "preempt", "east-a", "resuming from step", "on-demand"):
        assert event in story
        story = story.partition(event)[2]
    assert_no_process_is_left(folder / "moved")


def test_without_spot_capacity_the_cheapest_on_demand_machine_meets_the_deadline(airflow, folder):
    task = airflow.trigger("no_spot").task("job")

    assert_succeeds(task)
    [machine] = machines.launched(folder / "no_spot")
    assert (machine.zone, machine.mode) == ("north-a", "on_demand")
    assert task.result()["deadline_met"]


def test_marking_the_task_failed_leaves_no_process(airflow, folder):
    task = airflow.trigger("marked").task("job")
    wait_for_line(task, "Both running")
    assert machines.processes(folder / "marked")

    task.mark("failed")

    assert_no_process_is_left(folder / "marked")
    assert len(machines.launched(folder / "marked")) == 1


def test_failing_command_fails_the_try_and_the_retry_resumes(airflow, folder):
    task = airflow.trigger("retried").task("job")

    assert_succeeds(task)
    first_try = task.log(attempt=1).follow()
    errors = "\n".join(line.text for line in first_try if line.level == "error")
    assert "code 42" in errors
    assert "the tensor caught fire" in errors
    assert "Resuming after chapter 7" in task.log(attempt=2).text()
    assert len(machines.launched(folder / "retried")) == 2
    assert task.result()["preemptions"] == 0


def test_each_mapped_task_is_a_job_of_its_own(airflow, folder):
    run = airflow.trigger("mapped")

    for index, word in enumerate(["crème brûlée", 'it\'s "$HOME"']):
        task = run.task("job", map_index=index)
        assert_succeeds(task)
        assert (output_of(task) / "le mot.txt").read_text() == word
    assert len({machine.job for machine in machines.launched(folder / "mapped")}) == 2


def test_new_triggerer_adopts_the_machine_of_a_killed_one(airflow, folder):
    cloud = folder / "adopted"
    task = airflow.trigger("adopted").task("job")
    wait_for_line(task, "Waiting at the gate")
    [machine] = machines.launched(cloud)

    airflow.kill("triggerer")
    airflow.start_triggerer()
    wait_for_line(task, "Adopted the spot machine in west-a")
    assert machines.processes(machine.folder)
    (folder / "adopted.gate").touch()

    assert_succeeds(task)
    assert machines.launched(cloud) == [machine]
    assert task.result()["preemptions"] == 0
    assert_no_process_is_left(cloud)
