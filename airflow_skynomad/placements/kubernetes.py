"""This module defines `Kubernetes`, the placement for a team's own cluster."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from airflow_skynomad.errors import BadArgument
from airflow_skynomad.placements import gpus as gpu_requests
from airflow_skynomad.placements import read
from airflow_skynomad.placements.aws import Aws
from airflow_skynomad.placements.base import Placement
from airflow_skynomad.placements.gcp import Gcp

NAMESPACE = r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?"
_BUCKET = r"(s3|gs)://[a-z0-9][a-z0-9._-]+(/[\w./-]*)?"


@dataclass(frozen=True, repr=False)
class Kubernetes(Placement):
    """This placement queues a job in a namespace of your own cluster, and runs it in its `image`.

    :param gpus: The GPUs of each pod: "A100:1", "40GB+:2", or a list of alternatives.
    :param bucket: Where the job's state is kept: `s3://...` or `gs://...`, with or without a path.
    :param namespace: Where its pods run.
    :param conn_id: The Airflow connection to the cluster.
    :param bucket_conn_id: The Airflow connection to the bucket. Default: that cloud's usual one.
    :param cpus: The processors that each pod requests.
    :param memory_gb: The memory that each pod requests, which is also its limit.
    :param price: The dollars an hour that one pod is taken to cost.
    :param pod_template: A pod, as a dict or a `V1Pod`, with all else that the pods need.
    :param check_nodes: False if nodes come and go, or cannot be listed. `pod_template` must then
        select the nodes, and `gpus` gives only the count.
    :param speed: How fast the job runs here, relative to the machine that `work` is for.
    :param egress_usd_per_gb: Replaces the list price of moving data out of the bucket.
    """

    kind = "kubernetes"

    gpus: str | Sequence[str] | None = None
    _: KW_ONLY
    bucket: str = ""
    namespace: str = "default"
    conn_id: str = "kubernetes_default"
    bucket_conn_id: str | None = None
    cpus: float | None = None
    memory_gb: float | None = None
    price: float = 0.0
    pod_template: Any = None
    check_nodes: bool = True
    speed: float = 1.0
    egress_usd_per_gb: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        connection = read.matching(r"\w[\w.-]*")
        self._check("gpus", read.optional(gpu_requests.read_gpus), gpu_requests.EXAMPLES)
        self._check("bucket", _bucket, 'a bucket for the job\'s state, such as "s3://acme-jobs"')
        self._check("namespace", read.matching(NAMESPACE), "the name of a namespace")
        self._check("conn_id", connection, "the id of an Airflow connection")
        self._check("bucket_conn_id", read.optional(connection), "the id of an Airflow connection")
        self._check("cpus", read.optional(read.positive), "a number of processors, above zero")
        self._check("memory_gb", read.optional(read.positive), "gigabytes, above zero")
        self._check("price", read.not_negative, "dollars an hour, zero or more")
        self._check("check_nodes", read.flag, "True or False")
        self._check("speed", read.positive, "a number above zero")
        self._check("egress_usd_per_gb", read.optional(read.not_negative), "dollars, zero or more")
        self._check_pod_template()
        if self.bucket_conn_id is None and not read.has_template(self.bucket):
            usual = Aws.conn_id if self.bucket.startswith("s3:") else Gcp.conn_id
            object.__setattr__(self, "bucket_conn_id", usual)
        if not read.has_template(self.gpus) and len({r.count for r in self.gpu_requests}) > 1:
            raise BadArgument(
                f"Kubernetes(gpus={self.gpus!r}) must ask for the same number in each "
                "alternative, since a pod asks for one number of GPUs."
            )

    @property
    def gpu_requests(self) -> list[gpu_requests.GpuRequest]:
        """The alternatives in `gpus`, parsed."""
        return [gpu_requests.parse_request(text) for text in self.gpus or ()]

    def check_job(self, image: object, command: object) -> None:
        if image is None:
            raise BadArgument(
                'Kubernetes runs the job in the task\'s image. Give one, as in image="python:3.12".'
            )
        if command is None:
            raise BadArgument(
                "Kubernetes cannot read an image's own entry point. Give it as the task's command."
            )

    def _check_pod_template(self) -> None:
        """Check `pod_template`. No error quotes it, since its variables may hold a password."""
        template = self.pod_template
        if template is None or (isinstance(template, str) and read.has_template(template)):
            return
        if read.has_reference(template):
            raise BadArgument(
                "Kubernetes(pod_template=...) cannot take a task's output or a param."
            )
        if type(template).__module__.startswith("kubernetes."):
            from kubernetes.client import ApiClient

            template = ApiClient().sanitize_for_serialization(template)
        try:
            template = json.loads(json.dumps(template, allow_nan=False))
            parts = {name: dict(template.get(name) or {}) for name in ("metadata", "spec")}
            containers = [dict(each) for each in parts["spec"].get("containers") or ()]
        except (AttributeError, TypeError, ValueError):
            raise BadArgument(
                "Kubernetes(pod_template=...) must be a pod, as a dict of plain values or a V1Pod. "
                "Read a YAML file with yaml.safe_load()."
            ) from None
        if stray := sorted(template.keys() - {"apiVersion", "kind", *parts}):
            raise BadArgument(
                f"Kubernetes(pod_template=...) has {stray[0]!r} at its top. A pod has only "
                '"metadata" and "spec" there, as in {"spec": {"tolerations": [...]}}.'
            )
        if len(containers) > 1:
            raise BadArgument(
                "Kubernetes(pod_template=...) has several containers, and a second would keep the "
                "pod alive after the job. Put it in initContainers, with restartPolicy: Always."
            )
        if any(each.get("command") or each.get("args") for each in containers):
            raise BadArgument(
                "Kubernetes(pod_template=...) cannot set a container's command or args. Use the "
                "task's command."
            )
        object.__setattr__(self, "pod_template", {k: v for k, v in parts.items() if v})


def _bucket(value: object) -> str:
    return read.matching(_BUCKET)(value).rstrip("/")
