"""Our machines in a project, found by label."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from airflow_skynomad.clouds.gcp.clients import Clients
from airflow_skynomad.clouds.interface import MachineGroup, State, Tagged
from airflow_skynomad.errors import SkyNomadError

JOB = "skynomad-job"
TOKEN = "skynomad-token"
NODES = "skynomad-nodes"
EXPIRES = "skynomad-expires"
"""The Unix time after which clean-up reports a machine whose journal it cannot find."""

# Not STOPPING: a preempted machine is in that state while its job saves.
_STOPPED = ("STOPPED", "SUSPENDED", "TERMINATED")
# A whole instance comes with its boot script, and is many times as long.
_FIELDS = (
    "items/*/instances(name,status,labels,creationTimestamp,lastStopTimestamp,"
    "scheduling/provisioningModel),items/*/warning/code,unreachables,nextPageToken"
)


@dataclass(frozen=True, slots=True)
class Node:
    name: str
    zone: str
    job: str
    token: str
    gang_size: int
    is_spot: bool
    is_stopped: bool
    is_queued: bool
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
    query = {
        "filter": f'labels.{TOKEN} = "{token}"' if token else f"labels.{TOKEN}:*",
        "fields": _FIELDS,
    }
    nodes: list[Node] = []
    unreachable: list[str] = []
    while True:
        page = clients.compute("GET", "aggregated/instances", query=query)
        unreachable += page.get("unreachables", ())
        for scope, found in page.get("items", {}).items():
            if found.get("warning", {}).get("code") == "UNREACHABLE":
                unreachable.append(scope)
            ours = [each for each in found.get("instances", ()) if JOB in each.get("labels", ())]
            nodes += [_node(_last(scope), each) for each in ours]
        if not page.get("nextPageToken"):
            return Listing(nodes, [_last(scope) for scope in unreachable])
        query["pageToken"] = page["nextPageToken"]


def _node(zone: str, instance: Any) -> Node:
    labels, stopped = instance["labels"], instance.get("lastStopTimestamp")
    expires = labels.get(EXPIRES, "")
    return Node(
        name=instance["name"],
        zone=zone,
        job=labels[JOB],
        token=labels[TOKEN],
        gang_size=int(labels.get(NODES, 1)),
        is_spot=instance.get("scheduling", {}).get("provisioningModel") == "SPOT",
        is_stopped=instance.get("status") in _STOPPED,
        is_queued=instance.get("status") == "PENDING",
        stopped_at=datetime.fromisoformat(stopped).timestamp() if stopped else None,
        created_at=datetime.fromisoformat(instance["creationTimestamp"]).timestamp(),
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
    return MachineGroup(token, State.ALIVE, is_queued=nodes[0].is_queued)


def _is_in(zone: str, region: str) -> bool:
    return f"{zone}-".startswith(f"{region}-")


def _last(path: str) -> str:
    return path.rpartition("/")[2]
