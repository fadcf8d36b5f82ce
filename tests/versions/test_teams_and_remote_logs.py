"""An Airflow as a large company has it: teams with a DAG bundle each, and task logs in S3."""

import json
import re
from pathlib import Path
from unittest import mock

import pytest

from demo.airflow import Airflow
from demo.waiting import wait_for
from tests.versions.deployment import deployed

pytestmark = pytest.mark.releases(only=["3.2.1", "newest-py3.12"])

BUNDLES = Path(__file__).parent / "teams"
TEAMS = ("red", "blue")


def settings(clouds):
    bundles = [
        {
            "name": f"{team}-dags",
            "classpath": "airflow.dag_processing.bundles.local.LocalDagBundle",
            "kwargs": {"path": str(BUNDLES / team)},
            "team_name": team,
        }
        for team in TEAMS
    ]
    fake = clouds["aws"].fake
    return {
        "AIRFLOW__CORE__MULTI_TEAM": "True",
        "AIRFLOW__DAG_PROCESSOR__DAG_BUNDLE_CONFIG_LIST": json.dumps(bundles),
        "AIRFLOW__LOGGING__REMOTE_LOGGING": "True",
        "AIRFLOW__LOGGING__REMOTE_BASE_LOG_FOLDER": fake.user_bucket("task-logs"),
        "AIRFLOW__LOGGING__REMOTE_LOG_CONN_ID": "logs",
        "AIRFLOW_CONN_LOGS": fake.connection(region_name="us-west-2"),
    }


def start_triggerers(airflow, release, suffix=""):
    """From 3.3, each team has its own."""
    if release.airflow.minor < 3:
        return airflow.start_triggerer(f"blue{suffix}")
    for team in TEAMS[bool(suffix) :]:
        airflow.spawn(f"{team}{suffix}", "triggerer", "--skip-serve-logs", "--team-name", team)
    return None


@pytest.fixture(scope="module")
def deployment(release, install, tmp_path_factory):
    folder, command = tmp_path_factory.mktemp(f"teams-{release.name}-"), Airflow.command

    def migrate_and_add_teams(airflow, *arguments):
        command(airflow, *arguments)
        for team in TEAMS:
            command(airflow, "teams", "create", team)

    with (
        mock.patch.object(Airflow, "command", migrate_and_add_teams),
        deployed(install, folder, BUNDLES, settings) as running,
    ):
        airflow = running.airflow
        airflow.kill("triggerer")
        start_triggerers(airflow, release)
        airflow.add_variable("common_token", "for-all")
        own = {"key": "reds_token", "value": "for-red", "team_name": "red"}
        airflow.api.post("/variables", json=own).raise_for_status()
        yield running


@pytest.fixture(scope="module")
def jobs(deployment):
    return {name: deployment.start(name, "local") for name in ("private", "red", "blue", "handed")}


def uploaded(deployment, job):
    """What Airflow has put in S3 of the task's log. It may then empty its own file."""
    s3, prefix = deployment.clouds["aws"].fake.client("s3"), f"dag_id={job.run.dag_id}/"
    found = s3.list_objects_v2(Bucket="task-logs", Prefix=prefix).get("Contents", [])
    bodies = (s3.get_object(Bucket="task-logs", Key=each["Key"])["Body"] for each in found)
    return "".join(body.read().decode() for body in bodies)


def test_two_teams_run_side_by_side_each_under_its_own_id(jobs):
    red, blue = jobs["red"], jobs["blue"]
    for job in (red, blue):
        job.wait_until_saved()
        job.tell("finish")
    for job in (red, blue):
        job.assert_succeeds()

    assert red.output("sum") == blue.output("sum") == "5050 from scratch"
    assert red.journal()["job"]["deployment"] != blue.journal()["job"]["deployment"]


def test_a_teams_own_variable_is_refused_before_a_launch(deployment, jobs):
    job = jobs["private"]

    assert job.task.wait() == "failed"

    reason = "or connection that cannot be read here. Airflow gives a trigger none of a team's"
    wait_for("the reason", lambda: reason in uploaded(deployment, job), seconds=90)
    assert job.journal()["requests"] == 0


def test_no_line_is_lost_through_a_hand_back_and_a_triggerers_restart(
    deployment, release, install, jobs
):
    job, airflow = jobs["handed"], deployment.airflow
    job.wait_for("the callback", lambda: "Paging somebody" in uploaded(deployment, job))
    job.wait_for_line("Adopted the on-demand machine")
    lines = job.log().count("| line")
    job.wait_for("more lines", lambda: job.log().count("| line") > lines)

    adoptions = job.log().count("Adopted")
    airflow.terminate("blue")
    start_triggerers(airflow, release, "-again")
    wait_for("an adoption", lambda: job.log().count("Adopted") > adoptions, every=1)
    job.tell("finish")
    job.assert_succeeds()

    kept = install.run("skynomad", "logs", job.journal()["log"]["url"])
    numbers = [int(number) for number in re.findall(r"^\| line (\d+)$", kept, re.MULTILINE)]
    assert numbers == list(range(1, int(job.output("last")) + 1))
    assert job.launches() == 1
