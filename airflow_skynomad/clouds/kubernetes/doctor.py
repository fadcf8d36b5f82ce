"""Checks a cluster for `skynomad doctor`, with no more rights than a job has."""

from __future__ import annotations

import time
import uuid
from collections.abc import Iterator
from typing import Any

from airflow_skynomad.clouds.finding import Finding, Health
from airflow_skynomad.clouds.interface import JobTag, Refused, Request
from airflow_skynomad.clouds.kubernetes.api import Api
from airflow_skynomad.clouds.kubernetes.cloud import KubernetesCloud
from airflow_skynomad.clouds.kubernetes.manifest import job_manifest
from airflow_skynomad.clouds.kubernetes.nodes import gpu_labels
from airflow_skynomad.clouds.kubernetes.roles import NAMESPACE_RULES, NODE_RULES
from airflow_skynomad.clouds.kubernetes.setup import user_of
from airflow_skynomad.clouds.named_bucket import check_buckets
from airflow_skynomad.policy.model import Mode, Zone

_REVIEWS = "/apis/authorization.k8s.io/v1/selfsubjectaccessreviews"


def diagnose(cloud: KubernetesCloud, num_nodes: int = 1) -> Iterator[Finding]:
    """Check the connection, its rights, the nodes, the pod template and the bucket."""
    api, placement, region = cloud.api(), cloud.placement, cloud.regions[0].name
    user = user_of(api)
    yield Finding("credentials", region, Health.OK, f"{user} at {api.host}")
    lacking = _lacking(api, NAMESPACE_RULES, placement.namespace)
    if lacking := lacking + (_lacking(api, NODE_RULES, "") if placement.check_nodes else []):
        fix = (
            f"skynomad setup kubernetes --namespace {placement.namespace} --airflow-identity {user}"
        )
        yield Finding("permissions", region, Health.PROBLEM, f"may not {', '.join(lacking)}", fix)
    else:
        yield Finding("permissions", region, Health.OK, "all that a job needs")
        if placement.check_nodes:
            yield _nodes(cloud, num_nodes)
        yield _template(cloud, num_nodes)
    yield from check_buckets(cloud)
    for url in cloud.endpoint_variables().values():
        yield Finding(
            "network",
            region,
            Health.WARNING,
            f"The bucket is at {url}, from which a rented machine fetches the job's data.",
            "If the task has a cloud too, check with --launch that its machines can reach that.",
        )


def _lacking(api: Api, rules: list[Any], namespace: str) -> list[str]:
    def may(group: str, resource: str, verb: str) -> bool:
        asked = {"namespace": namespace, "group": group, "resource": resource, "verb": verb}
        answer = api.call("POST", _REVIEWS, {"spec": {"resourceAttributes": asked}})
        return bool(answer["status"]["allowed"])

    return [
        f"{verb} {resource}"
        for rule in rules
        for resource in rule["resources"]
        for verb in rule["verbs"]
        if not may(rule["apiGroups"][0], resource, verb)
    ]


def _nodes(cloud: KubernetesCloud, num_nodes: int) -> Finding:
    region = cloud.regions[0].name
    try:
        nodes = cloud.nodes_for(num_nodes)
    except Refused as refusal:
        return Finding("gpus", region, Health.PROBLEM, str(refusal))
    models = [value for values in gpu_labels(nodes).values() for value in values]
    fit = "1 node fits" if len(nodes) == 1 else f"{len(nodes)} nodes fit"
    return Finding("gpus", region, Health.OK, f"{fit}: {', '.join(models) or 'no GPUs'}")


def _template(cloud: KubernetesCloud, num_nodes: int) -> Finding:
    """Have the API server check the Job without creating it."""
    region, job = cloud.regions[0], JobTag("doctor", time.time(), image="image")
    request = Request(job, uuid.uuid4().hex, Zone(region, "", ""), Mode.SPOT, num_nodes, None, 60)
    try:
        cloud.submit(job_manifest(cloud.placement, request, ["true"], {}, {}), is_dry_run=True)
    except Refused as refusal:
        fix = "Correct the namespace or pod_template."
        return Finding("launch", region.name, Health.PROBLEM, str(refusal), fix)
    return Finding("launch", region.name, Health.OK, "the cluster would accept the Job")
