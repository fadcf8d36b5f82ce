"""From a placement to the nodes and the Job that it asks for. No cluster is started."""

import pytest
from airflow.sdk import DAG
from kubernetes.client import models

from airflow_skynomad import Kubernetes, SkyNomadOperator
from airflow_skynomad.clouds.interface import JobTag, Refused, Request
from airflow_skynomad.clouds.kubernetes.manifest import job_manifest, node_terms
from airflow_skynomad.clouds.kubernetes.nodes import fitting_nodes
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.placements import placement_from_dict
from airflow_skynomad.policy.model import Mode

PRODUCT, GKE = "nvidia.com/gpu.product", "cloud.google.com/gke-accelerator"


def cluster(gpus="A100:1", **arguments):
    return Kubernetes(gpus, **{"bucket": "s3://state"} | arguments)


def node(labels, gpus=1, taints=()):
    has = {"cpu": "7910m", "memory": "30Gi", "nvidia.com/gpu": str(gpus)}
    status = {"capacity": has, "allocatable": has}
    return {"metadata": {"labels": labels}, "spec": {"taints": list(taints)}, "status": status}


def manifest(placement, variables=None, labels=None):
    request = Request(JobTag("train", 0, image="acme:7"), "a" * 32, None, Mode.SPOT, 2, None, 900)
    return job_manifest(placement, request, ["echo", "$(HOME)"], variables or {}, labels or {})


@pytest.mark.parametrize(
    ("labels", "matched", "unmatched"),
    [
        ({PRODUCT: "NVIDIA-A100-SXM4-80GB"}, "A100 a100-80gb 80GB+", "A10 A100-40GB 81GB+"),
        ({PRODUCT: "NVIDIA-H100-80GB-HBM3"}, "H100 H100-80GB", "H200 A100"),
        ({PRODUCT: "NVIDIA-A10G", "nvidia.com/gpu.memory": "23028"}, "A10G 24GB+", "A10 40GB+"),
        ({PRODUCT: "NVIDIA-GeForce-RTX-4090", "nvidia.com/gpu.memory": "24564"}, "RTX4090", "L4"),
        ({PRODUCT: "NVIDIA-L40S"}, "L40S 48GB+", "L4 L40"),
        ({PRODUCT: "Tesla-T4-SHARED"}, "T4-SHARED", "T4 8GB+"),
        ({PRODUCT: "NVIDIA-A100-SXM4-40GB-MIG-1g.5gb"}, "MIG-1g-5gb", "A100 4GB+"),
        ({GKE: "nvidia-tesla-a100"}, "A100 A100-40GB", "A100-80GB"),
        ({GKE: "nvidia-a100-80gb"}, "A100 A100-80GB", "A100-40GB"),
        ({"karpenter.k8s.aws/instance-gpu-name": "l4"}, "L4 16GB+", "T4"),
    ],
)
def test_gpus_are_matched_to_the_usual_labels(labels, matched, unmatched):
    for gpus in matched.split():
        assert fitting_nodes(cluster(gpus), [node(labels)], 1) == [node(labels)], gpus
    for gpus in unmatched.split():
        with pytest.raises(Refused, match="no node has the GPUs"):
            fitting_nodes(cluster(gpus), [node(labels)], 1)


@pytest.mark.parametrize(
    ("arguments", "num_nodes", "cause"),
    [
        ({"cpus": 8}, 1, "8000m of cpu, and no such node has over 7910m"),
        ({"gpus": "A100:3"}, 3, "its nodes hold 2 such pods, and not 3"),
        ({"memory_gb": 20}, 3, "its nodes hold 2 such pods, and not 3"),
        ({"pod_template": {"spec": {"nodeSelector": {"pool": "b"}}}}, 1, "the taint team"),
        (
            {"pod_template": {"spec": {"nodeSelector": {"pool": "c"}}}},
            1,
            "matches the nodeSelector",
        ),
    ],
)
def test_a_request_that_no_node_could_fit_is_refused(arguments, num_nodes, cause):
    a100, drained = {PRODUCT: "A100"}, {"key": "node.kubernetes.io/unschedulable"}
    nodes = [node(a100, 4), node(a100, 4, [drained | {"effect": "NoSchedule"}])]
    nodes.append(node(a100 | {"pool": "b"}, 8, [{"key": "team", "effect": "NoSchedule"}]))
    assert len(fitting_nodes(cluster(), nodes, 8)) == 2
    with pytest.raises(Refused, match=cause):
        fitting_nodes(cluster(**arguments), nodes, num_nodes)


def test_the_template_is_kept_and_its_queue_is_named_on_the_job():
    zone = {"key": "zone", "operator": "In", "values": ["a"]}
    required = {"nodeSelectorTerms": [{"matchExpressions": [zone]}]}
    own_server = {"name": "AWS_ENDPOINT_URL", "value": "http://minio.storage"}
    spec = {
        "affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": required}},
        "terminationGracePeriodSeconds": 600,
        "containers": [{"image": "placeholder", "env": [own_server]}],
    }
    labels = {"kueue.x-k8s.io/queue-name": "research"}
    placement = cluster(pod_template={"metadata": {"labels": labels}, "spec": spec})
    before = placement_from_dict(placement.to_dict())

    job = manifest(placement, {"AWS_ENDPOINT_URL_S3": "http://x"}, {PRODUCT: ["A"], GKE: ["b"]})

    assert job["metadata"]["labels"] == labels | {
        "skynomad-job": "train",
        "skynomad-token": "a" * 32,
    }
    pod = job["spec"]["template"]["spec"]
    assert (pod["terminationGracePeriodSeconds"], pod["activeDeadlineSeconds"]) == (600, 900)
    assert [[rule["key"] for rule in term["matchExpressions"]] for term in node_terms(pod)] == [
        ["zone", PRODUCT],
        ["zone", GKE],
    ]
    [container] = pod["containers"]
    assert (container["image"], container["command"]) == ("acme:7", ["echo", "$$(HOME)"])
    assert container["env"][1:] == [own_server]
    assert container["resources"]["limits"] == {"nvidia.com/gpu": "1"}
    assert placement == before


def test_the_clients_pod_object_is_a_template_too():
    spec = models.V1PodSpec(containers=[models.V1Container(name="base")], priority_class_name="low")
    template = cluster(pod_template=models.V1Pod(spec=spec)).pod_template
    assert template == {"spec": {"containers": [{"name": "base"}], "priorityClassName": "low"}}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"bucket": ""}, "must be a bucket for the job's state"),
        ({"bucket": "acme"}, "such as .s3://"),
        ({"namespace": "ML"}, "the name of a namespace"),
        ({"price": -1}, "zero or more"),
        ({"gpus": ["A100:1", "L4:4"]}, "the same number in each"),
        ({"pod_template": "pod.yaml"}, "yaml.safe_load"),
        ({"pod_template": {"tolerations": []}}, "'tolerations' at its top"),
        ({"pod_template": {"spec": {"containers": [{}, {}]}}}, "several containers"),
        ({"pod_template": {"spec": {"containers": [{"args": ["x"]}]}}}, "the task's command"),
    ],
)
def test_a_wrong_argument_is_refused_with_its_cause(arguments, cause):
    with pytest.raises(BadArgument, match=cause):
        cluster(**arguments)


@pytest.mark.parametrize(
    ("job", "cause"), [({"command": "true"}, "the task's image"), ({"image": "i"}, "entry point")]
)
def test_a_task_without_an_image_or_a_command_fails_to_parse(job, cause):
    with DAG("nightly"), pytest.raises(BadArgument, match=cause):
        SkyNomadOperator(task_id="train", work="1h", placements=[cluster()], **job)
