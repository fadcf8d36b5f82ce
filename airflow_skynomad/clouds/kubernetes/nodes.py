"""Finds the nodes that could ever hold a job's pods, by their GPU labels, size and taints."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Sequence

from kubernetes.utils import parse_quantity

from airflow_skynomad.clouds.interface import Cause, Refused
from airflow_skynomad.clouds.kubernetes.api import Resource
from airflow_skynomad.clouds.kubernetes.manifest import GPU, node_terms, pod_spec
from airflow_skynomad.placements.gpus import GpuRequest
from airflow_skynomad.placements.kubernetes import Kubernetes

GPU_LABELS = (
    "nvidia.com/gpu.product",
    "cloud.google.com/gke-accelerator",
    "karpenter.k8s.aws/instance-gpu-name",
    "eks.amazonaws.com/instance-gpu-name",
    "k8s.amazonaws.com/accelerator",
    "gpu.nvidia.com/class",
    "skypilot.co/accelerator",
)
"""These node labels name a GPU's model. The first that a node has is used."""
_MEMORY_LABELS = (
    "nvidia.com/gpu.memory",
    "karpenter.k8s.aws/instance-gpu-memory",
    "eks.amazonaws.com/instance-gpu-memory",
)
_USUAL_GB = {"T4": 16, "V100": 16, "L4": 24, "A10": 24, "A10G": 24, "A100": 40, "L40": 48}
_USUAL_GB |= {"L40S": 48, "H100": 80, "H200": 141, "B200": 180}
"""This is the least memory that each model is sold with. NVIDIA's driver reports a little less."""
_SLICES = ("MIG", "SHARED")
"""One of these words in a model's name means a part of a GPU, which `gpus=` must ask for."""
_WAY_OUT = "If the cluster adds nodes on demand, set check_nodes=False."


def fitting_nodes(
    placement: Kubernetes, nodes: Sequence[Resource], num_nodes: int
) -> list[Resource]:
    """Return the nodes that could hold a pod once they are empty.

    It raises `Refused`, with the first need that no node meets, if the pods could never all run.
    """
    spec, requests = pod_spec(placement), placement.gpu_requests
    found = [n for n in nodes if not requests or any(_has_gpu(n, each) for each in requests)]
    if requests and not found:
        models = sorted({label[1] for node in nodes if (label := _gpu_label(node))})
        has = f"Its GPUs are {', '.join(models)}." if models else f"None has {GPU_LABELS[0]}."
        raise _never(f"no node has the GPUs {' or '.join(r.text for r in requests)}. {has}")
    if not (found := [node for node in found if _is_selected(node, spec)]):
        raise _never("no such node matches the nodeSelector and the affinity of pod_template.")
    if not (open_ones := [node for node in found if not _untolerated(node, spec)]):
        taint = _untolerated(found[0], spec)[0]
        raise _never(f"such nodes have the taint {taint}. Add a toleration to pod_template.")
    resources = spec["containers"][0]["resources"]
    wanted = resources["limits"] | resources["requests"]
    for name, amount in wanted.items():
        if not any(_copies(node, {name: amount}) for node in open_ones):
            most = max((_has(node, name) for node in open_ones), key=parse_quantity)
            raise _never(f"a pod asks for {amount} of {name}, and no such node has over {most}.")
    if (room := sum(_copies(node, wanted) for node in open_ones)) < num_nodes:
        raise _never(f"even when empty, its nodes hold {room:g} such pods, and not {num_nodes}.")
    return [node for node in open_ones if _copies(node, wanted)]


def gpu_labels(nodes: Sequence[Resource]) -> dict[str, list[str]]:
    """Return the GPU models that the nodes have, keyed by the node label that names them."""
    values = defaultdict(set)
    for key, value in filter(None, map(_gpu_label, nodes)):
        values[key].add(value)
    return {key: sorted(each) for key, each in sorted(values.items())}


def _never(why: str) -> Refused:
    return Refused(Cause.INVALID, f"The job can never run on the cluster: {why} {_WAY_OUT}")


def _labels(node: Resource) -> dict[str, str]:
    return dict(node["metadata"].get("labels") or {})


def _gpu_label(node: Resource) -> tuple[str, str] | None:
    labels = _labels(node)
    return next(((key, labels[key]) for key in GPU_LABELS if labels.get(key)), None)


def _has_gpu(node: Resource, request: GpuRequest) -> bool:
    """Return whether a node has the requested GPU model, going by the words of its label.

    Any consecutive words may name the model, so "NVIDIA-A100-SXM4-80GB" is an "A100".
    """
    if not (label := _gpu_label(node)):
        return False
    words = re.findall(r"[A-Z0-9]+", label[1].upper())
    if any(word in words and word not in request.text.upper() for word in _SLICES):
        return False
    ends = range(1, len(words) + 1)
    names = ("".join(words[start:end]) for end in ends for start in range(end))
    return any(request.accepts(name, _memory_gb(node, words)) for name in names)


def _memory_gb(node: Resource, words: Sequence[str]) -> float:
    if stated := [int(word[:-2]) for word in words if re.fullmatch(r"\d+GB", word)]:
        return min(stated)
    labels = _labels(node)
    mib = [int(labels[key]) for key in _MEMORY_LABELS if labels.get(key, "").isdigit()]
    return max([*(round(each / 1024) for each in mib), *(_USUAL_GB.get(w, 0) for w in words), 0])


def _is_selected(node: Resource, spec: Resource) -> bool:
    labels = _labels(node)

    def holds(rule: Resource) -> bool:
        has_key, has_value = (
            rule["key"] in labels,
            labels.get(rule["key"]) in rule.get("values", ()),
        )
        answers = {"In": has_value, "NotIn": not has_value, "DoesNotExist": not has_key}
        return answers.get(rule["operator"], has_key)

    return (spec.get("nodeSelector") or {}).items() <= labels.items() and any(
        all(map(holds, term.get("matchExpressions", ()))) for term in node_terms(spec)
    )


def _untolerated(node: Resource, spec: Resource) -> list[str]:
    """Return the keys of the node's lasting taints that keep the pod away."""

    def tolerates(rule: Resource, taint: Resource) -> bool:
        return (
            rule.get("key", "") in ("", taint["key"])
            and rule.get("effect", "") in ("", taint["effect"])
            and (
                rule.get("operator") == "Exists" or rule.get("value", "") == taint.get("value", "")
            )
        )

    return [
        taint["key"]
        for taint in node["spec"].get("taints") or ()
        if taint["effect"] != "PreferNoSchedule"
        and not taint["key"].startswith("node.kubernetes.io/")  # Such as "not-ready", which passes.
        and not any(tolerates(rule, taint) for rule in spec.get("tolerations") or ())
    ]


def _has(node: Resource, name: str) -> str:
    # A node's GPUs are not allocatable while its device plugin restarts.
    return str(node["status"].get("capacity" if name == GPU else "allocatable", {}).get(name, "0"))


def _copies(node: Resource, wanted: Resource) -> float:
    """Return how many pods with these requests the empty node holds."""
    amounts = {name: parse_quantity(amount) for name, amount in wanted.items()}
    counts = [int(parse_quantity(_has(node, k)) // each) for k, each in amounts.items() if each]
    return min(counts, default=math.inf)
