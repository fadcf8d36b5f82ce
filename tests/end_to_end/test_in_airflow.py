"""Every way a task ends, in one real Airflow."""

import fcntl
import os
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import psutil
import pytest

from demo import machines
from demo.reference import uninterrupted_weights
from demo.waiting import wait_for
from tests.end_to_end.scenario import Scenario

pytestmark = [pytest.mark.xdist_group("airflow"), pytest.mark.timeout(900)]
concurrent = pytest.mark.usefixtures("concurrent_tests")


@concurrent
@pytest.mark.parametrize(
    ("limit", "state"), [("execution_timeout", "failed"), ("dagrun_timeout", "skipped")]
)
def test_timeout_ends_the_machine_and_keeps_the_checkpoint(airflow, limit, state):
    job = Scenario(airflow, limit)
    machine = job.wait_until_saved()

    job.assert_ends_as(state)
    job.assert_checkpoint_is_kept()
    assert job.launched()[-1] == machine


@concurrent
def test_preempted_job_resumes_in_another_region_with_the_same_result(airflow):
    points = np.random.default_rng(1).normal(size=(200, 2))
    data = airflow.home.parent / "points.csv"
    np.savetxt(data, np.column_stack([points, points.prod(axis=1) > 0]), delimiter=",")

    job = Scenario(airflow, "moved")
    job.wait_for_line("Starting from scratch")
    assert job.task.state() == "deferred"
    for event in ("Preempted in", "Copied ", "Resuming from step"):
        job.wait_for_line(event)
    job.gate.touch()
    job.assert_ends_as("success")

    assert {(m.zone, m.mode) for m in job.launched()} == {("west-a", "spot"), ("east-a", "spot")}
    result = job.task.result()
    assert result["preemptions"] == job.log().count("Preempted in")
    assert result["migrations"] >= 1
    assert result["deadline_met"]
    assert 0 < result["cost_usd"] < result["on_demand_cost_usd"]
    weights = (job.output() / "weights.npy").read_bytes()
    assert weights == uninterrupted_weights(data, "--steps", "1400")


@concurrent
def test_clear_in_a_paused_dag_ends_the_machine_and_resumes_when_unpaused(airflow):
    job = Scenario(airflow, "cleared_paused")
    job.wait_until_saved()
    airflow.pause("cleared_paused")

    job.task.clear()

    job.assert_no_process_is_left()
    assert job.task.state() is None
    job.gate.touch()
    airflow.pause("cleared_paused", False)
    job.assert_ends_as("success")
    assert "Resuming after chapter 7" in job.log(attempt=2)


@concurrent
def test_clearing_a_running_task_replaces_its_machine_once(airflow):
    job = Scenario(airflow, "cleared_running")
    old = job.wait_until_saved()

    job.task.clear()

    job.wait_for_line("Resuming after chapter 7", attempt=2)
    # Airflow repeats its cancel every second, which can cut off its own last line.
    ends = ("trigger completed", "Stopped: the task was cleared")
    wait_for("the first trigger's end", lambda: any(each in job.log(1) for each in ends))
    assert not machines.processes(old.folder)
    job.gate.touch()
    job.assert_ends_as("success")
    assert len(job.launched()) == 2


@concurrent
def test_clearing_a_task_that_succeeded_starts_afresh(airflow):
    job = Scenario(airflow, "cleared_finished")
    job.wait_until_saved()
    job.gate.touch()
    job.assert_ends_as("success")
    # Airflow never schedules a task that is cleared just as its run is ending.
    wait_for("the run to end", lambda: job.run.state() == "success", every=2)

    job.task.clear()

    job.assert_ends_as("success")
    assert "Starting from scratch" in job.log(attempt=2)
    assert len(job.launched()) == 2


@concurrent
@pytest.mark.parametrize("state", ["failed", "success"])
def test_marking_the_task_ends_the_machine_and_keeps_the_checkpoint(airflow, state):
    job = Scenario(airflow, f"marked_{state}")
    machine = job.wait_until_saved()

    job.task.mark(state)

    job.assert_ends_as(state)
    job.assert_checkpoint_is_kept()
    assert job.launched() == [machine]
    tab = f"{airflow.url}/skynomad/dags/{job.run.dag_id}/task?run_id={job.run.run_id}&task_id=job"
    wait_for("the tab to say so", lambda: f"marked {state}" in airflow.api.get(tab).text, every=2)


@concurrent
def test_deleting_the_run_ends_the_machine_and_keeps_the_checkpoint(airflow):
    job = Scenario(airflow, "deleted")
    machine = job.wait_until_saved()
    airflow.pause("deleted")

    job.run.delete()

    job.assert_no_process_is_left()
    job.assert_checkpoint_is_kept()
    assert job.task.state() is None
    assert job.launched() == [machine]


@concurrent
def test_failing_command_fails_the_task_with_its_code_and_last_lines(airflow):
    job = Scenario(airflow, "failed")
    machine = job.wait_until_saved()

    job.gate.touch()

    job.assert_ends_as("failed")
    errors = "\n".join(line.text for line in job.task.log().follow() if line.level == "error")
    assert "code 42" in errors
    assert "the tensor caught fire" in errors
    job.assert_checkpoint_is_kept()
    assert job.launched() == [machine]


@concurrent
def test_retry_resumes_from_the_checkpoint(airflow):
    job = Scenario(airflow, "retried")
    job.wait_until_saved()

    job.gate.touch()

    job.assert_ends_as("success")
    assert "Resuming after chapter 7" in job.log(attempt=2)
    assert len(job.launched()) == 2
    assert job.task.result()["preemptions"] == 0


@concurrent
def test_without_spot_capacity_the_cheapest_on_demand_machine_meets_the_deadline(airflow):
    job = Scenario(airflow, "no_spot")

    job.assert_ends_as("success")
    assert [(m.zone, m.mode) for m in job.launched()] == [("north-a", "on_demand")]
    assert job.task.result()["deadline_met"]


@concurrent
def test_each_mapped_task_is_a_job_of_its_own(airflow):
    job = Scenario(airflow, "mapped")

    for index, word in enumerate(["crème brûlée", 'it\'s "$HOME"']):
        task = job.run.task("job", map_index=index)
        assert task.wait() == "success", task.log().text()
        assert (job.output(task) / "le mot.txt").read_text() == word
        place = {"run_id": job.run.run_id, "task_id": "job", "map_index": index}
        tab = airflow.api.get(f"{airflow.url}/skynomad/dags/mapped/task", params=place)
        assert f"<h1>mapped.job[{index}]</h1>" in tab.text
    assert len({machine.job for machine in job.launched()}) == 2


# The failovers come last and in turn, since each disturbs every job of its triggerer.


@pytest.fixture(scope="module")
def bystanders(airflow):
    jobs = {how: Scenario(airflow, f"triggerer_{how}") for how in ("frozen", "stopped", "killed")}
    for job in jobs.values():
        job.wait_until_saved()
    return jobs


def has_stopped(process):
    with suppress(psutil.NoSuchProcess):
        threads = [psutil.Process(thread.id) for thread in process.threads()]
        return all(thread.status() == psutil.STATUS_STOPPED for thread in threads)
    return False


@contextmanager
def frozen(airflow, name):
    processes = airflow.processes(name)
    try:
        # Unlike a real bucket, a folder is locked by its writer, who must not be frozen just then.
        with ExitStack() as locks:
            for bucket in airflow.home.parent.glob("triggerer_*/buckets/*"):
                descriptor = os.open(bucket, os.O_RDONLY)
                locks.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            for process in processes:
                process.suspend()
            # A thread that has yet to stop could take a lock as it is released.
            wait_for("it to stop", lambda: all(map(has_stopped, processes)))
        yield
    finally:
        for process in processes:
            process.resume()


@contextmanager
def failover(airflow, job):
    """Yields the job's triggerer, and a wait for the next. The job must end on its one machine."""
    machine = job.wait_until_saved()
    name = wait_for("a triggerer to run the job", lambda: airflow.triggerer_of(job.task))
    adoption = "Adopted the spot machine in west-a"
    before = job.log().count(adoption)

    yield name, lambda: job.wait_for_line(adoption, times=before + 1)

    assert machines.processes(machine.folder)
    job.assert_checkpoint_is_kept()
    job.gate.touch()
    job.assert_ends_as("success")
    assert job.launched() == [machine]
    assert job.task.result()["preemptions"] == 0


def test_frozen_triggerer_wakes_and_leaves_the_machine_alone(airflow, bystanders, postgres_url):
    if not postgres_url:
        pytest.skip("Two triggerers need Postgres, which is not installed.")
    job, farewell = bystanders["frozen"], "Leaving its machines running"

    with failover(airflow, job) as (name, wait_for_adoption):
        before = job.log().count(farewell)
        with frozen(airflow, name):
            wait_for_adoption()
        job.wait_for_line(farewell, times=before + 1)


@pytest.mark.parametrize("how", ["stopped", "killed"])
def test_another_triggerer_adopts_the_machine(airflow, bystanders, how):
    with failover(airflow, bystanders[how]) as (name, wait_for_adoption):
        (airflow.terminate if how == "stopped" else airflow.kill)(name)
        airflow.start_triggerer(f"after-the-{how}-triggerer")
        wait_for_adoption()
