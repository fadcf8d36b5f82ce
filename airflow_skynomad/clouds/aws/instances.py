"""This module finds our EC2 instances by tag. Every call blocks, and lists all or raises."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from botocore.exceptions import ClientError

from airflow_skynomad.checkpoints.s3 import error_code
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.aws.known_launches import KnownLaunch, known_launches
from airflow_skynomad.clouds.console import MOST_NODES
from airflow_skynomad.clouds.interface import MachineGroup, State, Tagged

JOB_TAG = "skynomad-job"
TOKEN_TAG = "skynomad-token"
NODES_TAG = "skynomad-nodes"
EXPIRES_TAG = "skynomad-expires"

_ALIVE = ("pending", "running")
_UNBILLED = ("shutting-down", "terminated")
_PREEMPTED = ("Server.SpotInstanceTermination", "Server.SpotInstanceShutdown")
_REQUESTED_SHUTDOWN = ("Client.InstanceInitiatedShutdown", "Client.UserInitiatedShutdown")
_NO_CAPACITY = "Server.InsufficientInstanceCapacity"
_ENDING = ("shutting-down", "stopping")
_KEY_FAULTS = ("Client.InvalidKMSKey", "Client.InternalError")
_KEY_ADVICE = (
    "EC2 ends a machine like this when the connection may not use its disk's KMS key, which is "
    "kms_key= or else the account's default key for EBS. `skynomad doctor` checks that key"
)


@dataclass(frozen=True)
class Instance:
    """An `Instance` holds the fields that we read from EC2's description of one instance."""

    id: str
    tags: dict[str, str]
    state: str
    code: str
    message: str
    """`code` and `message` say why the instance last changed its state."""
    launched_at: float
    ended_at: float | None
    reservation: str
    """This is the ID of the capacity reservation that the instance runs in, or empty."""

    @property
    def fault(self) -> str:
        """Return EC2's reason for ending the instance, with advice if a KMS key may be why."""
        said = self.message or self.code
        return f"{said.rstrip('.')}. {_KEY_ADVICE}" if self.code.startswith(_KEY_FAULTS) else said

    @property
    def expires_at(self) -> float | None:
        text = self.tags.get(EXPIRES_TAG, "")
        return float(text) if text.isdecimal() else None

    @property
    def num_nodes(self) -> int:
        text = self.tags.get(NODES_TAG, "")
        return int(text) if text.isdecimal() else 1


def groups_by_job(account: Account, region: str) -> dict[str, list[MachineGroup]]:
    """Return the state of every launch in a region by job key, from one query of EC2."""
    launches, known = defaultdict(list), known_launches(account, region)
    for instance in _describe(account, region, "tag-key", TOKEN_TAG):
        launches[instance.tags.get(JOB_TAG, ""), instance.tags[TOKEN_TAG]].append(instance)
    known.drop_unseen()
    groups: dict[str, list[MachineGroup]] = {}
    for (job, token), nodes in launches.items():
        groups.setdefault(job, []).append(_group(token, nodes, known.get(token)))
    return groups


def tagged(account: Account, region: str) -> list[Tagged]:
    """Return every job's launches in a region that still have billable instances."""
    launches = defaultdict(list)
    for instance in _describe(account, region, "tag-key", TOKEN_TAG):
        if JOB_TAG in instance.tags and instance.state not in _UNBILLED:
            launches[instance.tags[JOB_TAG], instance.tags[TOKEN_TAG]].append(instance)
    return [
        Tagged(
            job,
            token,
            launched_at=max(node.launched_at for node in nodes),
            is_stopped=all(node.state == "stopped" for node in nodes),
            expires_at=nodes[0].expires_at,
        )
        for (job, token), nodes in launches.items()
    ]


def ids_of(account: Account, region: str, token: str) -> set[str]:
    """Return the IDs that EC2 lists for a launch."""
    return {node.id for node in _describe(account, region, f"tag:{TOKEN_TAG}", token)}


def learn_ids_from_tags(account: Account, region: str, token: str) -> None:
    """Record a launch's instance IDs with `DescribeTags`, for when `DescribeInstances` fails."""

    def having(name: str, value: str) -> dict[str, object]:
        return {"Name": name, "Values": [value]}

    def look_up(*filters: dict[str, object]) -> list[Any]:
        return account.pages("ec2", region, "describe_tags", "Tags", Filters=list(filters))

    tags = look_up(
        having("resource-type", "instance"), having("key", TOKEN_TAG), having("value", token)
    )
    if ids := {tag["ResourceId"] for tag in tags}:
        [size] = look_up(having("resource-id", min(ids)), having("key", NODES_TAG))
        known_launches(account, region).add(token, ids, num_nodes=int(size["Value"]))


def leaving_reservations(account: Account, region: str) -> list[Instance]:
    """Return the instances, ours or not, that are giving up their place in a reservation."""
    filters = {"capacity-reservation-id": ["cr-*"], "instance-state-name": [*_ALIVE, *_ENDING]}
    launches = known_launches(account, region)
    return [
        node
        for node in _list(account, region, filters)
        # For a moment, EC2 still lists as running what we have just terminated.
        if node.state in _ENDING or node.id in launches.get(node.tags.get(TOKEN_TAG, "")).ended
    ]


def consoles(account: Account, region: str, token: str) -> list[str]:
    """Return the console output of a launch's instances, up to `MOST_NODES` of them."""
    ec2, texts = account.client("ec2", region), []
    for node in _describe(account, region, f"tag:{TOKEN_TAG}", token)[:MOST_NODES]:
        try:
            answer = ec2.get_console_output(InstanceId=node.id, Latest=node.state == "running")
        except ClientError as error:
            # Only Nitro instances support `Latest`.
            if error_code(error) != "UnsupportedOperation":
                raise
            answer = ec2.get_console_output(InstanceId=node.id)
        texts.append(answer.get("Output", ""))
    return texts


def _list(account: Account, region: str, filters: Mapping[str, list[str]]) -> list[Instance]:
    reservations = account.pages(
        "ec2",
        region,
        "describe_instances",
        "Reservations",
        Filters=[{"Name": name, "Values": values} for name, values in filters.items()],
        PaginationConfig={"PageSize": 1000},
    )
    return [_read(each) for reservation in reservations for each in reservation["Instances"]]


def _describe(account: Account, region: str, name: str, value: str) -> list[Instance]:
    """List our own instances by a filter on their token, and remember their IDs."""
    found, launches = _list(account, region, {name: [value]}), known_launches(account, region)
    for node in found:
        launches.add(
            node.tags[TOKEN_TAG],
            [node.id],
            ended=[node.id] if node.state in _UNBILLED else [],
            num_nodes=node.num_nodes,
            launched_at=node.launched_at,
            is_reserved=bool(node.reservation),
        )
    return found


def _read(described: dict[str, Any]) -> Instance:
    # The only record of the time is in prose: "Service initiated (2026-01-31 12:00:00 GMT)".
    when = re.search(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d", described.get("StateTransitionReason", ""))
    return Instance(
        id=described["InstanceId"],
        tags={tag["Key"]: tag["Value"] for tag in described.get("Tags", ())},
        state=described["State"]["Name"],
        code=described.get("StateReason", {}).get("Code", ""),
        message=described.get("StateReason", {}).get("Message", ""),
        launched_at=described["LaunchTime"].timestamp(),
        ended_at=datetime.fromisoformat(f"{when[0]}Z").timestamp() if when else None,
        reservation=described.get("CapacityReservationId", ""),
    )


def _group(token: str, nodes: list[Instance], known: KnownLaunch) -> MachineGroup:
    gone = [node for node in nodes if node.state not in _ALIVE]
    if not gone:
        return MachineGroup(token, State.ALIVE)
    preempted = sum(node.code in _PREEMPTED for node in gone)
    # A new gang can be listed in part, and a node that does not show yet may be running.
    has_unlisted = known.is_new and len(known.ended) < known.num_nodes
    lingers = has_unlisted or any(node.state not in _UNBILLED for node in nodes)
    faulty = [node for node in gone if node.code not in (*_PREEMPTED, *_REQUESTED_SHUTDOWN)]
    return MachineGroup(
        token,
        State.PREEMPTED if preempted else State.ENDED,
        None if lingers else max(node.ended_at or 0.0 for node in gone) or None,
        lingers,
        reason=next((node.fault for node in faulty), ""),
        lacked_capacity=any(node.code == _NO_CAPACITY for node in gone),
        preempted_nodes=preempted,
    )
