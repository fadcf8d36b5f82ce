"""Our machines in a project, found by label."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from google.cloud import compute_v1 as compute

from airflow_skynomad.clouds.gcp.clients import READ, Clients
from airflow_skynomad.clouds.interface import MachineGroup, State, Tagged
from airflow_skynomad.errors import SkyNomadError

JOB = "skynomad-job"
TOKEN = "skynomad-token"
NODES = "skynomad-nodes"
EXPIRES = "skynomad-expires"
"""The Unix time after which clean-up reports a machine whose journal it cannot find."""

# Not STOPPING: a preempted machine is in that state while its job saves.
_STOPPED = ("STOPPED", "SUSPENDED", "TERMINATED")


@dataclass(frozen=True, slots=True)
class Node:
    name: str
    zone: str
    job: str
    token: str
    gang_size: int
    is_spot: bool
    is_stopped: bool
    stopped_at: float | None
    created_at: float
    expires_at: float | None


@dataclass(frozen=True)
class Listing:
    nodes: Sequence[Node]
    unreachable: Sequence[str]

    def in_region(self, region: str) -> list[Node]:
        return [node for node in self.nodes if _is_in(node.zone, region)]

    def check_whole(self, region: str) -> None:
        """A machine in a zone that did not answer must not be taken for gone."""
        if silent := sorted({zone for zone in self.unreachable if _is_in(zone, region)}):
            raise SkyNomadError(f"Compute Engine could not reach {', '.join(silent)}.")

    def groups(self, job: str, region: str) -> list[MachineGroup]:
        self.check_whole(region)
        by_token = defaultdict(list)
        for node in self.nodes:
            if node.job == job and _is_in(node.zone, region):
                by_token[node.token].append(node)
        return [_group(token, nodes) for token, nodes in by_token.items()]

    def tagged(self, region: str) -> list[Tagged]:
        self.check_whole(region)
        launches = defaultdict(list)
        for node in self.in_region(region):
            launches[node.job, node.token].append(node)
        return [
            Tagged(
                job,
                token,
                launched_at=max(node.created_at for node in nodes),
                is_stopped=all(node.is_stopped for node in nodes),
                expires_at=nodes[0].expires_at,
            )
            for (job, token), nodes in launches.items()
        ]


def list_nodes(clients: Clients, token: str | None = None) -> Listing:
    """Of every job, or of one launch."""
    request = compute.AggregatedListInstancesRequest(
        project=clients.project,
        filter=f'labels.{TOKEN} = "{token}"' if token else f"labels.{TOKEN}:*",
    )
    nodes: list[Node] = []
    unreachable: list[str] = []
    for page in clients.instances.aggregated_list(request, **READ).pages:
        unreachable += page.unreachables
        for scope, found in page.items.items():
            warning: Any = found.warning  # To mypy, the SDK's class is the built-in `Warning`.
            if warning.code == "UNREACHABLE":
                unreachable.append(scope)
            nodes += [_node(_last(scope), each) for each in found.instances if JOB in each.labels]
    return Listing(nodes, [_last(scope) for scope in unreachable])


def _node(zone: str, instance: compute.Instance) -> Node:
    labels, stopped = instance.labels, instance.last_stop_timestamp
    expires = labels.get(EXPIRES, "")
    return Node(
        name=instance.name,
        zone=zone,
        job=labels[JOB],
        token=labels[TOKEN],
        gang_size=int(labels.get(NODES, 1)),
        is_spot=instance.scheduling.provisioning_model == "SPOT",
        is_stopped=instance.status in _STOPPED,
        stopped_at=datetime.fromisoformat(stopped).timestamp() if stopped else None,
        created_at=datetime.fromisoformat(instance.creation_timestamp).timestamp(),
        expires_at=float(expires) if expires.isdecimal() else None,
    )


def _group(token: str, nodes: Sequence[Node]) -> MachineGroup:
    if len(nodes) < nodes[0].gang_size:
        # A preemption deletes its machine, and leaves the rest of the gang running.
        state = State.PREEMPTED if nodes[0].is_spot else State.ENDED
        return MachineGroup(token, state, lingers=True)
    if any(node.is_stopped for node in nodes):
        ended_at = min((node.stopped_at for node in nodes if node.stopped_at), default=None)
        return MachineGroup(token, State.ENDED, ended_at, lingers=True)
    return MachineGroup(token, State.ALIVE)


def _is_in(zone: str, region: str) -> bool:
    return f"{zone}-".startswith(f"{region}-")


def _last(path: str) -> str:
    return path.rpartition("/")[2]
