"""This module finds our Compute Engine machines by their labels."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, TypeVar

from airflow_skynomad.clouds.gcp import listings
from airflow_skynomad.clouds.gcp.clients import Clients
from airflow_skynomad.clouds.interface import MachineGroup, State, Tagged
from airflow_skynomad.placements.base import is_in

T = TypeVar("T")

JOB = "skynomad-job"
TOKEN = "skynomad-token"
NODES = "skynomad-nodes"
EXPIRES = "skynomad-expires"
"""This label holds the Unix time after which clean-up reports a machine that has no journal."""

# STOPPING is left out, because a preempted machine is in that state while its job saves.
_STOPPED = ("STOPPED", "SUSPENDED", "TERMINATED")
# Ask only for these fields, since a full instance includes its long boot script.
_FIELDS = "name,status,labels,creationTimestamp,lastStopTimestamp,scheduling/provisioningModel"


@dataclass(frozen=True, slots=True)
class Node:
    """A `Node` holds the fields that we read from one of our Compute Engine instances."""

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
    """A `Listing` holds our machines in the zones that answered, and names those that did not."""

    nodes: Sequence[Node]
    unreachable: Sequence[str]

    def in_region(self, region: str) -> list[Node]:
        return [node for node in self.nodes if is_in(node.zone, region)]

    def whole(self, region: str, found: list[T]) -> list[T]:
        """Return what was `found`, or raise `PartialListing` if a zone of the region is down."""
        if unreachable := listings.within(region, self.unreachable):
            raise listings.partial_listing(found, unreachable)
        return found

    def groups(self, job: str, region: str) -> list[MachineGroup]:
        """Return the state of each of a job's launches in a region."""
        by_token = defaultdict(list)
        for node in self.nodes:
            if node.job == job and is_in(node.zone, region):
                by_token[node.token].append(node)
        return self.whole(region, [_group(token, nodes) for token, nodes in by_token.items()])

    def tagged(self, region: str) -> list[Tagged]:
        """Return every job's launches in a region that still have machines."""
        launches = defaultdict(list)
        for node in self.in_region(region):
            launches[node.job, node.token].append(node)
        found = [
            Tagged(
                job,
                token,
                launched_at=max(node.created_at for node in nodes),
                is_stopped=all(node.is_stopped for node in nodes),
                expires_at=nodes[0].expires_at,
            )
            for (job, token), nodes in launches.items()
        ]
        return self.whole(region, found)


def node_name(token: str, rank: int) -> str:
    return f"skynomad-{token}-{rank}"


def list_nodes(clients: Clients, token: str | None = None) -> Listing:
    """List the machines of every job, or of one launch, in all regions with one request."""
    return _read(listings.in_all_zones(clients, "instances", **_query(token)))


def list_zone_by_zone(clients: Clients, region: str, token: str | None = None) -> Listing:
    """List a region's machines without the aggregated request, which an outage can fail."""
    return _read(listings.zone_by_zone(clients, "instances", region, **_query(token)))


def list_region(clients: Clients, region: str, token: str | None = None) -> Listing:
    """List a region's machines with the aggregated request, or zone by zone in an outage."""
    try:
        return list_nodes(clients, token)
    except Exception as error:
        if not listings.is_outage(error):
            raise
    return list_zone_by_zone(clients, region, token)


def list_launch(clients: Clients, zone: str, token: str) -> list[Node]:
    """List one launch's machines with a request to its own zone."""
    found = listings.in_zone(clients, "instances", zone, **_query(token))
    return [_node(zone, each) for each in found if _is_ours(each)]


def _query(token: str | None) -> dict[str, str]:
    wanted = f'labels.{TOKEN} = "{token}"' if token else f"labels.{TOKEN}:*"
    return {"filter": wanted, "fields": _FIELDS}


def _read(listed: listings.Listed) -> Listing:
    nodes = [_node(zone, each) for zone, each in listed.items if _is_ours(each)]
    return Listing(nodes, listed.unreachable)


def _is_ours(instance: Any) -> bool:
    return JOB in instance.get("labels", ())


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
