"""Builds the Kubernetes Job for one launch, on top of the user's pod template."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence

from airflow_skynomad.clouds.boot import HOME
from airflow_skynomad.clouds.interface import Request
from airflow_skynomad.clouds.kubernetes.api import Resource
from airflow_skynomad.placements.kubernetes import Kubernetes

GPU = "nvidia.com/gpu"
JOB_LABEL, TOKEN_LABEL = "skynomad-job", "skynomad-token"
CONTAINER = "base"
"""The job's container has the name that KubernetesPodOperator's templates use for theirs."""
GRACE_SECONDS = 120
"""We ask for this long between a pod's SIGTERM and its kill, unless the template sets a time."""
KEPT_SECONDS = 86400
"""We ask the cluster to delete a finished Job after this long, in case no driver does."""


def job_name(token: str) -> str:
    """Return the name of a launch's Job. The cluster refuses a second Job of the same name."""
    return f"skynomad-{token}"


def pod_spec(placement: Kubernetes) -> Resource:
    """Return the template's pod spec, with the placement's resources and our defaults filled in."""
    spec: Resource = copy.deepcopy((placement.pod_template or {}).get("spec", {}))
    spec["containers"] = [container := (spec.get("containers") or [{}])[0]]
    resources = container.setdefault("resources", {})
    requests, limits = resources.setdefault("requests", {}), resources.setdefault("limits", {})
    if placement.cpus:
        requests["cpu"] = f"{math.ceil(1000 * placement.cpus)}m"
    if placement.memory_gb:
        requests["memory"] = limits["memory"] = f"{math.ceil(1024 * placement.memory_gb)}Mi"
    if wanted := placement.gpu_requests:
        requests[GPU] = limits[GPU] = str(wanted[0].count)
        spec.setdefault("tolerations", []).append({"key": GPU, "operator": "Exists"})
    security = container.setdefault("securityContext", {})
    if not security.get("privileged"):
        security.setdefault("allowPrivilegeEscalation", False)
    spec.setdefault("automountServiceAccountToken", False)
    spec.setdefault("terminationGracePeriodSeconds", GRACE_SECONDS)
    _mount(spec, HOME, {"name": "skynomad", "emptyDir": {}})
    # PyTorch's data loaders and NCCL need far more than the default of 64 MB.
    _mount(spec, "/dev/shm", {"name": "skynomad-shm", "emptyDir": {"medium": "Memory"}})
    return spec


def job_manifest(
    placement: Kubernetes,
    request: Request,
    command: Sequence[str],
    variables: Mapping[str, str],
    node_labels: Mapping[str, Sequence[str]],
) -> Resource:
    """Return a launch's Job. With `node_labels`, its pods need a node with one of those values."""
    spec, seconds = pod_spec(placement), math.ceil(request.longest_seconds)
    container = spec["containers"][0]
    address = {"fieldRef": {"fieldPath": "status.podIP"}}
    ours: list[Resource] = [{"name": "SKYNOMAD_NODE_ADDRESS", "valueFrom": address}]
    theirs = container.get("env") or []
    # The template may have AWS_ENDPOINT_URL, which our AWS_ENDPOINT_URL_S3 would override.
    given = tuple(each.get("name") or "=" for each in theirs)
    ours += [{"name": k, "value": v} for k, v in variables.items() if not k.startswith(given)]
    container |= {
        "name": CONTAINER,
        "image": request.job.image,
        "command": [word.replace("$", "$$") for word in command],  # The kubelet expands $(NAME).
        "env": [*ours, *theirs],
        # So that a failed start can say why, with no right to read logs.
        "terminationMessagePolicy": "FallbackToLogsOnError",
    }
    # The agent ends the pod at the hard limit. This limit is for an agent that hangs.
    spec |= {"restartPolicy": "Never", "activeDeadlineSeconds": seconds}
    _require_any_label(spec, node_labels)
    given_metadata = (placement.pod_template or {}).get("metadata", {})
    labels = {JOB_LABEL: request.job.key, TOKEN_LABEL: request.token}
    # The Job has them too, since that is where Kueue looks for its queue's name.
    metadata = {
        "labels": (given_metadata.get("labels") or {}) | labels,
        "annotations": given_metadata.get("annotations") or {},
    }
    return {
        "apiVersion": "batch/v1",
        "kind": "Job",
        "metadata": {"name": job_name(request.token), **metadata},
        "spec": {
            "parallelism": request.num_nodes,
            "completions": request.num_nodes,
            "backoffLimit": 0,
            # This also ends a wait in the queue that no driver follows any more.
            "activeDeadlineSeconds": 2 * seconds,
            "ttlSecondsAfterFinished": KEPT_SECONDS,
            "template": {"metadata": metadata, "spec": spec},
        },
    }


def node_terms(spec: Resource) -> list[Resource]:
    """Return the terms of a pod's required node affinity, of which a node must match one."""
    affinity = (spec.get("affinity") or {}).get("nodeAffinity") or {}
    required = affinity.get("requiredDuringSchedulingIgnoredDuringExecution") or {}
    return list(required.get("nodeSelectorTerms") or [{}])


def _require_any_label(spec: Resource, labels: Mapping[str, Sequence[str]]) -> None:
    if not labels:
        return
    ours = [{"key": key, "operator": "In", "values": values} for key, values in labels.items()]
    terms = [
        term | {"matchExpressions": [*term.get("matchExpressions", ()), expression]}
        for term in node_terms(spec)
        for expression in ours
    ]
    affinity = spec.setdefault("affinity", {}).setdefault("nodeAffinity", {})
    affinity["requiredDuringSchedulingIgnoredDuringExecution"] = {"nodeSelectorTerms": terms}


def _mount(spec: Resource, path: str, volume: Resource) -> None:
    """Mount a volume in the job's container, unless the template has put one at that path."""
    mounts = spec["containers"][0].setdefault("volumeMounts", [])
    if all(each.get("mountPath") != path for each in mounts):
        mounts.append({"name": volume["name"], "mountPath": path})
        spec.setdefault("volumes", []).append(volume)
