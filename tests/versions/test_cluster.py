"""Each release's own Kubernetes hook and client reach a real control plane."""

import json

import pytest

from tests.fakes.kubernetes.cluster import Cluster
from tests.fakes.kubernetes.control_plane import ControlPlane, wait_for
from tests.fakes.kubernetes.kubelet import IMAGE, Kubelet


@pytest.mark.releases(is_slow=True)
def test_setup_doctor_and_a_job_on_a_cluster(release, install, tmp_path, monkeypatch, aws):
    with ControlPlane(tmp_path, node_grace_seconds=300) as plane:
        cluster, kubelet = Cluster(plane, aws, monkeypatch), Kubelet(plane, tmp_path / "pods")
        try:
            kubelet.add_node()
            name, where = cluster.namespace, json.dumps(cluster.placement().to_dict())
            setup = f"setup kubernetes --apply --conn-id admin --namespace {name}"
            install.run("skynomad", *setup.split(), "--airflow-identity", f"{name}:airflow")
            assert "1 node fits" in install.run("skynomad", "doctor", "--placement", where)
            flags = ["--placement", where, "--image", IMAGE, "--work", "1m"]
            flags += ["--output-url", f"{cluster.bucket}/results"]
            install.run("skynomad", "run", *flags, "--", "echo 42 > $SKYNOMAD_OUTPUT_DIR/answer")
            answer = aws.client("s3").get_object(Bucket="cluster-state", Key="results/answer")
            assert answer["Body"].read() == b"42\n"
            wait_for(cluster.is_empty, "the pod to go")
        finally:
            kubelet.close()
