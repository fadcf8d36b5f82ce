"""Jobs under a real kubelet and containerd, which run only inside the VM."""

import asyncio
import json
import logging

import pytest

from airflow_skynomad.scheduler.job import Result
from tests.clouds import jobs
from tests.fakes.kubernetes.cluster import Cluster
from tests.fakes.kubernetes.control_plane import ControlPlane, program, wait_for
from tests.vm import container_image
from tests.vm.machine import HOST, VirtualMachine
from tests.vm.test_jobs import JOB, SLOWLY

pytestmark = pytest.mark.timeout(2400)

NODE = """#!/bin/bash
set -ex
mkdir -p /etc/cni/net.d /etc/containerd
cat > /etc/containerd/config.toml <<END
version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "{image}"
[plugins."io.containerd.grpc.v1.cri".cni]
bin_dir = "/usr/lib/cni"
END
echo '{network}' > /etc/cni/net.d/10-pods.conflist
echo '{kubeconfig}' > /etc/kubeconfig
echo '{settings}' > /etc/kubelet.json
sysctl -q net.ipv4.ip_forward=1
systemctl start containerd
ctr --namespace k8s.io images import /mnt/python-image.tar
install /mnt/kubelet /usr/bin/kubelet
exec kubelet --config /etc/kubelet.json --kubeconfig /etc/kubeconfig --hostname-override vm \
  --node-labels nvidia.com/gpu.product=NVIDIA-A100-SXM4-40GB
"""
BRIDGE = {
    "type": "bridge",
    "isDefaultGateway": True,
    "ipMasq": True,
    "ipam": {"type": "host-local", "subnet": "10.88.0.0/24"},
}
SETTINGS = {
    "apiVersion": "kubelet.config.k8s.io/v1beta1",
    "kind": "KubeletConfiguration",
    "enableServer": False,
    "runtimeRequestTimeout": "10m",
    "imageGCHighThresholdPercent": 100,
    "evictionHard": {"memory.available": "20Mi"},
}


@pytest.fixture
def cluster(built, aws, tmp_path, monkeypatch, caplog):
    """A cluster whose one node is the VM. Its GPU exists only in the node's status."""
    caplog.set_level(logging.INFO, "airflow_skynomad")
    files = [program("kubelet"), container_image.archive(built)]
    with ControlPlane(tmp_path, node_grace_seconds=600) as plane:
        kubeconfig = plane.kubeconfig(plane.token)
        kubeconfig["clusters"][0]["cluster"] = {
            "server": plane.url,
            "insecure-skip-tls-verify": True,
        }
        script = NODE.format(
            image=container_image.NAME,
            network=json.dumps({"cniVersion": "1.0.0", "name": "pods", "plugins": [BRIDGE]}),
            kubeconfig=json.dumps(kubeconfig),
            settings=json.dumps(SETTINGS),
        )
        port = int(aws.url.rpartition(":")[2])
        node = VirtualMachine(
            built, "gcp", tmp_path / "vm", script, "", {}, ports=[port], files=files
        )
        try:
            made = Cluster(plane, aws, monkeypatch)
            made.set_up()
            made.pod_env["AWS_ENDPOINT_URL"] = f"http://{HOST}:{port}"
            made.pod_env["AWS_EC2_METADATA_DISABLED"] = "true"
            wait_for(lambda: plane.items("/api/v1/nodes"), "the kubelet", 900)
            gpu = {"status": {"capacity": {"nvidia.com/gpu": "1"}}}
            plane.call("PATCH", "/api/v1/nodes/vm/status", gpu)
            yield made
        finally:
            node.destroy()
            print(f"The node's console:\n{node.console[-6000:]}")


async def test_an_eviction_a_folder_of_the_image_and_a_kill_for_memory(cluster, caplog):
    """They share one test, because the node takes minutes to boot."""
    unprivileged = {"runAsUser": 1000, "capabilities": {"drop": ["ALL"]}}
    container = {"imagePullPolicy": "Never", "securityContext": unprivileged}
    placement = cluster.placement({"containers": [container]}, memory_gb=0.4)
    facts = "id -u; grep -E 'CapEff|NoNewPrivs' /proc/self/status | xargs; command -v docker || :"
    program = {"image": container_image.NAME, "env": {"MORE": "22", "FACTS": facts}}
    async with jobs.running([placement], JOB, program=program, **SLOWLY) as job:
        await job.until(lambda: "| waiting for the notice" in caplog.text)
        cluster.preempt(notice_seconds=120)
        outcome = await job.outcome()
        assert outcome.result is Result.SUCCEEDED, outcome.message
        assert job.result(outcome, "sum") == "42"
        assert job.result(outcome, "facts") == "1000\nCapEff: 0000000000000000 NoNewPrivs: 1"
    assert outcome.summary["preemptions"] == 1
    await asyncio.to_thread(wait_for, cluster.is_empty, "the pods to go", 300)

    # The image has files in this folder already, as many do.
    folder = {"output_dir": "/usr/lib/python3.11/wsgiref"}
    as_root = cluster.placement({"containers": [{"imagePullPolicy": "Never"}]})
    command = f"echo kept > {folder['output_dir']}/note"
    async with jobs.running([as_root], command, program=program | folder, **SLOWLY) as job:
        assert job.result(await job.outcome(), "note") == "kept"

    outcome = await jobs.run(
        [placement], command, program=program | {"output_dir": "/new"}, **SLOWLY
    )
    assert "mount an emptyDir on the folder above it" in outcome.message

    hog = "python3 -c 'print(len(b\"x\" * 600_000_000))'"
    outcome = await jobs.run([placement], hog, program=program, **SLOWLY)
    assert outcome.result is Result.FAILED
    assert "more memory than its limit of 410Mi" in outcome.message
    await asyncio.to_thread(wait_for, cluster.is_empty, "the pods to go", 300)
