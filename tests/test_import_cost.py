"""Every parse of a DAG pays for what the operator imports."""

import json
import subprocess
import sys

HEAVY = (
    "numpy",
    "scipy",
    "boto3",
    "botocore",
    "google.cloud.compute_v1",
    "google.cloud.storage",
    "google.auth",
    "googleapiclient",
    "kubernetes",
    "openlineage",
    "airflow.providers.openlineage.extractors",
    "airflow_skynomad.connections",
    "airflow_skynomad.policy.paper.policy",
    "airflow_skynomad.scheduler",
)

PARSE = """
from airflow.sdk import DAG
from airflow_skynomad import Aws, Gcp, Kubernetes, Local, SkyNomadOperator

with DAG("nightly", schedule="@daily"):
    SkyNomadOperator(task_id="train", command="true", work="1h", placements=[Local("cloud")])
    places = [
        Kubernetes("L4:1", bucket="s3://state", pod_template={"spec": {"tolerations": []}}),
        Aws(gpus="L4:1", regions=["us-west-2"]),
        Gcp(gpus="L4:1", regions=["us-central1"]),
    ]
    SkyNomadOperator(task_id="more", command="true", image="i", work="1h", placements=places)
"""


def modules_after(code, folder):
    report = "\nimport json, sys; print(json.dumps(list(sys.modules)))"
    done = subprocess.run(
        [sys.executable, "-c", code + report], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return set(json.loads(done.stdout.splitlines()[-1]))


def test_a_dag_with_the_operator_loads_no_sdk_maths_or_scheduler_loop(tmp_path):
    loaded = modules_after(PARSE, tmp_path)
    assert "airflow_skynomad.operators.skynomad" in loaded
    assert loaded.intersection(HEAVY) == set()


def test_the_package_alone_loads_no_airflow(tmp_path):
    assert "airflow" not in modules_after("import airflow_skynomad", tmp_path)
