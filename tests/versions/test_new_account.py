"""From an installed wheel and an empty account to a finished job, on each cloud's emulator."""

from pathlib import Path

import pytest

from tests.versions.clouds import CLOUDS, AwsCloud
from tests.versions.deployment import deployed

DAGS = Path(__file__).parent / "dags_by_gpu"


class NewAwsAccount(AwsCloud):
    def __enter__(self):
        super().__enter__()
        self.fake.empty_iam()
        self.fake.add_route_out("us-west-2")
        self.connections["aws_default"] = self.fake.env["AIRFLOW_CONN_AWS_DEFAULT"]
        return self


@pytest.mark.releases(only=["newest-py3.12"])
def test_setup_doctor_and_a_dag_that_asks_by_gpu(release, install, tmp_path, monkeypatch):
    monkeypatch.setitem(CLOUDS, "aws", NewAwsAccount)
    with deployed(install, tmp_path, DAGS) as deployment:
        airflow = deployment.airflow

        def skynomad(*arguments):
            return install.run("skynomad", *arguments, env=airflow.env)

        with pytest.raises(AssertionError, match="skynomad setup aws"):
            skynomad("doctor", "--gpus", "L4:4", "--regions", "us-west-2")
        for cloud, region in [("aws", "us-west-2"), ("gcp", "us-east1")]:
            assert "  created" in skynomad("setup", cloud, "--apply")
            assert "  created" not in skynomad("setup", cloud, "--apply")
            skynomad("doctor", "--gpus", "L4:4", "--regions", region)
        run = airflow.trigger("by_gpu")
        for cloud in ("aws", "gcp"):
            task = run.task(cloud)
            assert task.wait() == "success", task.log().text()
            assert "| GPU 3: NVIDIA L4" in task.log().text()
            assert not deployment.clouds[cloud].fake.alive
