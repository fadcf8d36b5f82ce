"""Implements `Cloud` for a `Kubernetes` placement. A launch is one Job, with a pod per node."""

from __future__ import annotations

import contextlib
import functools
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

from airflow_skynomad.clouds import calls
from airflow_skynomad.clouds.boot import HOME
from airflow_skynomad.clouds.interface import (
    Cause,
    JobTag,
    MachineGroup,
    Quote,
    Refused,
    Request,
    Tagged,
    Timing,
)
from airflow_skynomad.clouds.kubernetes.api import Api, ApiError, Resource, core_path, jobs_path
from airflow_skynomad.clouds.kubernetes.manifest import (
    JOB_LABEL,
    TOKEN_LABEL,
    job_manifest,
    job_name,
)
from airflow_skynomad.clouds.kubernetes.nodes import fitting_nodes, gpu_labels
from airflow_skynomad.clouds.kubernetes.status import LaunchStatus, launch_status, timestamp
from airflow_skynomad.clouds.named_bucket import NamedBucket
from airflow_skynomad.placements.kubernetes import Kubernetes
from airflow_skynomad.policy.model import CLUSTER, Mode, Region, Zone

LISTING_SECONDS = 2.0
NODES_SECONDS = 60.0
_CAUSES = {401: Cause.CREDENTIALS, 403: Cause.CREDENTIALS, 429: Cause.THROTTLED}
_CAUSES |= dict.fromkeys([400, 404, 422], Cause.INVALID)


class KubernetesCloud(NamedBucket):
    """This cloud runs pods in one namespace. Its only region is named `CONNECTION/NAMESPACE`."""

    def __init__(self, placement: Kubernetes, api: Callable[[], Api]) -> None:
        # The account names the bucket, so that the journal alone leads to the job's data.
        account = f"{placement.conn_id}/{placement.bucket_conn_id}/{placement.bucket}"
        region = Region(placement.kind, account, f"{placement.conn_id}/{placement.namespace}")
        super().__init__(
            placement.bucket, [region], placement.bucket_conn_id, placement.egress_usd_per_gb
        )
        self.placement, self.api, self.timing = placement, api, Timing()
        self._zone = Zone(region, region.name, " or ".join(placement.gpus or ["pod"]))

    async def quotes(self, job: JobTag) -> Sequence[Quote]:
        price, speed = self.placement.price, self.placement.speed
        return [Quote(self._zone, Mode.SPOT, price, speed, capacity=CLUSTER)]

    async def launch(self, request: Request) -> None:
        try:
            await calls.in_thread(lambda: self._create(request))
        finally:
            self._forget_listing(request.zone.region)

    async def machines(self, job: JobTag, region: Region) -> Sequence[MachineGroup]:
        return [each.group for each in (await self._listing(region)).get(job.key, ())]

    async def queue_failure(self, zone: Zone, token: str) -> Refused | None:
        launches = (each for own in (await self._listing(zone.region)).values() for each in own)
        return next((each.refusal for each in launches if each.group.token == token), None)

    async def terminate(self, region: Region, token: str) -> None:
        try:
            await calls.in_thread(lambda: self._delete(_namespace(region), token))
        finally:
            self._forget_listing(region)

    def tagged(self, region: Region) -> Sequence[Tagged]:
        return [
            Tagged(
                *_job_and_token(job),
                created_at,
                is_stopped=bool(status.get("succeeded") or status.get("failed"))
                and not (status.get("active") or status.get("terminating")),
                expires_at=created_at + job["spec"]["activeDeadlineSeconds"],
            )
            for job in self._ours(jobs_path(_namespace(region)))
            for created_at, status in [
                (timestamp(job["metadata"]["creationTimestamp"]), job["status"])
            ]
        ]

    def nodes_for(self, num_nodes: int) -> list[Resource]:
        """Return the nodes that could hold the job's pods, or raise `Refused`. Blocks."""
        try:
            nodes = calls.shared_blocking(
                ("kubernetes nodes", self.placement.conn_id),
                NODES_SECONDS,
                lambda: self.api().items("/api/v1/nodes"),
            )
        except ApiError as error:
            raise self._refusal(error, ", or set check_nodes=False") or error from error
        return fitting_nodes(self.placement, nodes, num_nodes)

    def submit(self, manifest: Resource, *, is_dry_run: bool = False) -> None:
        """Create a Job, or raise `Refused`. It is no error if the Job exists already. Blocks."""
        query = {"fieldValidation": "Strict"} | ({"dryRun": "All"} if is_dry_run else {})
        try:
            self.api().call("POST", jobs_path(self.placement.namespace), manifest, query)
        except ApiError as error:
            if error.status != 409:
                raise self._refusal(error) or error from error

    def _create(self, request: Request) -> None:
        assert request.boot, "a cluster is never probed"
        placement = self.placement
        nodes = self.nodes_for(request.num_nodes) if placement.check_nodes else []
        in_image = replace(request, boot=replace(request.boot, is_in_image=True))
        command, labels = self.agent_command(in_image, HOME), gpu_labels(nodes)
        variables = self.endpoint_variables()
        self.submit(
            job_manifest(placement, request, command, variables, labels if placement.gpus else {})
        )

    def _delete(self, namespace: str, token: str) -> None:
        # By default, the API would leave a Job's pods running.
        path, query = (
            f"{jobs_path(namespace)}/{job_name(token)}",
            {"propagationPolicy": "Background"},
        )
        try:
            self.api().call("DELETE", path, query=query)
        except ApiError as error:
            if error.status != 404:
                raise

    def _refusal(self, error: ApiError, or_else: str = "") -> Refused | None:
        """Return the `Refused` for an API error, or None if the call may have taken effect."""
        if not (cause := _CAUSES.get(error.status)):
            return None
        said, placement = str(error).rstrip("."), self.placement
        if "exceeded quota" in said:
            cause = Cause.QUOTA
        elif error.status == 401:
            said += f". Check the connection {placement.conn_id!r}"
        elif " cannot " in said:
            said += f". Run `skynomad setup kubernetes --namespace {placement.namespace}`{or_else}"
        return Refused(cause, f"The cluster refused the job: {said}.")

    async def _listing(self, region: Region) -> dict[str, list[LaunchStatus]]:
        """Return the launches of all jobs in the namespace, by job. One call serves them all."""
        key, namespace = self._listing_key(region), _namespace(region)
        return await calls.shared(key, LISTING_SECONDS, lambda: self._list(namespace))

    def _forget_listing(self, region: Region) -> None:
        calls.forget(self._listing_key(region), calls.LISTING_GAP_SECONDS)

    def _listing_key(self, region: Region) -> Hashable:
        return "kubernetes launches", region.name

    def _list(self, namespace: str) -> dict[str, list[LaunchStatus]]:
        jobs = {_job_and_token(job): job for job in self._ours(jobs_path(namespace))}
        pods = defaultdict(list)
        for pod in self._ours(core_path(namespace, "pods")):
            pods[_job_and_token(pod)].append(pod)

        @functools.cache
        def warnings() -> dict[str, str]:
            events: list[Resource] = []
            with contextlib.suppress(ApiError):  # The state of other launches matters more.
                path = core_path(namespace, "events")
                events = self.api().items(path, fieldSelector="type=Warning")
            events.sort(key=lambda each: each.get("lastTimestamp") or "")
            return {each["involvedObject"].get("uid"): each.get("message", "") for each in events}

        def warning(resource: Resource) -> str:
            return warnings().get(resource["metadata"]["uid"], "")

        launches, now = defaultdict(list), time.time()
        for job, token in jobs.keys() | pods.keys():
            found = launch_status(token, jobs.get((job, token)), pods[job, token], warning, now)
            launches[job].append(found)
        return dict(launches)

    def _ours(self, path: str) -> list[Resource]:
        return self.api().items(path, labelSelector=f"{JOB_LABEL},{TOKEN_LABEL}")


def _namespace(region: Region) -> str:
    """Return a region's namespace. It is not the placement's if an earlier try used another."""
    return region.name.partition("/")[2]


def _job_and_token(resource: Resource) -> tuple[str, str]:
    labels = resource["metadata"]["labels"]
    return labels[JOB_LABEL], labels[TOKEN_LABEL]
