"""A cloud in a package of its own, written from the manual, works once it is installed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

PACKAGE = Path(__file__).with_name("package")
BIN = Path(sys.executable).parent

DAG = """
from airflow.sdk import DAG
from skynomad_acme import Acme

from airflow_skynomad import SkyNomadOperator

with DAG("acme"):
    SkyNomadOperator(
        task_id="greet",
        command='echo hello > "$SKYNOMAD_OUTPUT_DIR/greeting"',
        work="10s",
        deadline="2h",
        poll_interval="0.5s",
        output_url={output!r},
        placements=[Acme(folder={folder!r}, bucket={bucket!r})],
    )
"""


def run(*command, cwd, env=None):
    done = subprocess.run(
        command, cwd=cwd, env=env, capture_output=True, text=True, timeout=500, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    install = (BIN / "uv", "pip", "install", "--python", sys.executable, "--no-deps")
    run(*install, "--target", folder, PACKAGE, cwd=folder)
    return folder


@pytest.fixture
def env(installed, tmp_path):
    ours = ("AIRFLOW", "SKYNOMAD", "PYTEST")
    return {
        **{name: value for name, value in os.environ.items() if not name.startswith(ours)},
        "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(installed),
        "AIRFLOW_HOME": str(tmp_path / "airflow"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
    }


def test_the_package_passes_the_contract_suite(env, tmp_path):
    shutil.copy(PACKAGE / "contract.py", tmp_path)

    options = ("--basetemp=temp", "--junitxml=report.xml")
    run(sys.executable, "-m", "pytest", *options, "contract.py", cwd=tmp_path, env=env)

    suite = ElementTree.parse(tmp_path / "report.xml").find("testsuite")
    assert int(suite.get("tests")) > 0
    assert int(suite.get("skipped")) == 0


def test_a_dag_runs_a_job_on_the_cloud(env, tmp_path):
    cloud, bucket, output = (tmp_path / name for name in ("cloud", "bucket", "output"))
    dags = tmp_path / "airflow/dags"
    for folder in (cloud, bucket, output, dags):
        folder.mkdir(parents=True)
    dag = DAG.format(folder=str(cloud), bucket=bucket.as_uri(), output=output.as_uri())
    (dags / "acme.py").write_text(dag)
    run(BIN / "airflow", "db", "migrate", cwd=tmp_path, env=env)

    try:
        run(BIN / "airflow", "dags", "test", "acme", cwd=tmp_path, env=env)

        assert (output / "greeting").read_text() == "hello\n"
        assert list(cloud.glob("launches/*/tags.json"))
        assert not list(cloud.glob("launches/*/*/running"))
    finally:
        for launch in cloud.glob("launches/*"):
            (launch / "end").touch()
