"""Airflow goes down under a released commit, and comes back on the working tree."""

import hashlib
import zipfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.packaging.installs import CHECKOUT, build_wheel, run
from tests.versions.clouds import CLOUDS
from tests.versions.deployment import deployed, install_with_clouds

RELEASED = ["0ca1dc9", "4d75591"]
SECRET = "planted-4d5e6f"

pytestmark = pytest.mark.timeout(900)
each_cloud = pytest.mark.parametrize("cloud", CLOUDS)


def sources(archive):
    """As `witness.py` reports them."""
    with zipfile.ZipFile(archive) as files:
        return {
            name: hashlib.sha256(files.read(name)).hexdigest()
            for name in files.namelist()
            if name.startswith("airflow_skynomad/") and name.endswith(".py")
        }


@pytest.fixture(scope="module")
def new(tmp_path_factory):
    wheel = build_wheel(tmp_path_factory.mktemp("wheel"))
    install = install_with_clouds("upgraded", CHECKOUT / "constraints.txt", wheel.as_uri())
    return SimpleNamespace(install=install, sources=sources(wheel))


@pytest.fixture(scope="module", params=RELEASED)
def old(request, tmp_path_factory):
    """From git, under the pins that it was released with."""
    commit = run("git", "rev-parse", f"{request.param}^{{commit}}").strip()
    folder = tmp_path_factory.mktemp(f"{request.param}-")
    pins, archive = folder / "constraints.txt", folder / "commit.zip"
    pins.write_text(run("git", "show", f"{commit}:constraints.txt"))
    run("git", "archive", "--output", archive, commit, "airflow_skynomad")
    install = install_with_clouds(request.param, pins, f"git+{CHECKOUT.as_uri()}@{commit}")
    return SimpleNamespace(install=install, sources=sources(archive))


@pytest.fixture(scope="module")
def upgrade(old, new, tmp_path_factory):
    """Each job has saved under the old code, and has been told to finish under the new."""
    folder = tmp_path_factory.mktemp("upgrade")
    with deployed(old.install, folder, Path(__file__).parent / "dags") as deployment:
        airflow = deployment.airflow
        airflow.add_variable("the_token", SECRET)
        before = airflow.trigger("witness").task("witness")
        adopted = {cloud: deployment.start("adopted", cloud) for cloud in CLOUDS}
        resumed = {cloud: deployment.start("resumed", cloud) for cloud in CLOUDS}
        first = {job: job.wait_until_saved() for job in [*adopted.values(), *resumed.values()]}
        assert before.wait() == "success", before.log().text()
        assert not any("Adopted" in job.log() for job in first)

        airflow.terminate("triggerer")
        with airflow.down(then_python=new.install.python):
            for job in resumed.values():
                job.cloud.pull_the_plug(first[job].token)
                assert not job.cloud.is_alive(first[job].token)

        after = airflow.trigger("witness").task("witness")
        for job in resumed.values():
            job.tell("finish")
        for job in adopted.values():
            job.wait_for_line("Adopted the spot machine")
            job.tell("finish")
        yield SimpleNamespace(adopted=adopted, resumed=resumed, before=before, after=after)


def assert_ends_cleanly(job):
    job.assert_succeeds()
    assert job.output("token") == hashlib.sha256(SECRET.encode()).hexdigest()
    assert job.task.result()["deadline_met"]
    assert job.task.xcom("skynomad_view")["summary"]["state"] == "succeeded"
    job.wait_until_no_machine_is_left()


def test_airflow_ran_the_released_code_and_then_todays(old, new, upgrade):
    assert upgrade.after.wait() == "success", upgrade.after.log().text()

    assert upgrade.before.result() == {"worker": old.sources, "triggerer": old.sources}
    assert upgrade.after.result() == {"worker": new.sources, "triggerer": new.sources}


@each_cloud
def test_job_finishes_on_the_machine_that_the_release_launched(upgrade, cloud):
    job = upgrade.adopted[cloud]

    assert_ends_cleanly(job)

    assert job.output("sum") == "5050 from scratch"
    assert job.launches() == 1
    assert job.task.result()["preemptions"] == 0


@each_cloud
def test_job_finishes_from_the_checkpoint_that_the_release_saved(upgrade, cloud):
    job = upgrade.resumed[cloud]

    assert_ends_cleanly(job)

    assert job.output("sum") == "5050 from a checkpoint"
    assert job.launches() == 2
