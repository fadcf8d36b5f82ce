"""This module identifies a task's job and connects to its clouds. Its functions block."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from airflow_skynomad.connections import connect, find_accounts
from airflow_skynomad.connections.gpus import asks_for_gpus, resolve
from airflow_skynomad.scheduler.api import earlier_machine_types
from airflow_skynomad.scheduler.job import JobId, JobSpec, Try, account_key

if TYPE_CHECKING:
    from airflow_skynomad.operators.arguments import Arguments
    from airflow_skynomad.scheduler.world import World


@dataclass(frozen=True)
class Submission:
    """A submission holds all that is needed to submit a job, except its deadline and code."""

    world: World
    job: JobId
    attempt: Try
    spec: JobSpec
    placements: list[dict[str, Any]]
    """There is one placement for each machine type, in the form that a trigger stores."""
    accounts: list[str | None]


def job_of(ti: Any) -> JobId:
    """Return the ID of the job that belongs to a task instance."""
    # Imported here, so that `skynomad run` does not import Airflow.
    from airflow_skynomad.operators.deployment import deployment_id

    map_index = -1 if ti.map_index is None else ti.map_index
    return JobId(deployment_id(), ti.dag_id, ti.run_id, ti.task_id, map_index)


def prepare(task: Any, ti: Any, arguments: Arguments) -> Submission:
    """Connect to a task's clouds, and return its job, ready to submit."""
    attempt, tags = Try(ti.try_number, ti.max_tries), sorted(task.dag.tags or ())
    return prepare_job(job_of(ti), attempt, arguments, task.owner, tags)


def prepare_job(
    job: JobId, attempt: Try, arguments: Arguments, owner: str, tags: Sequence[str]
) -> Submission:
    """Choose a job's machine types, connect to its clouds, and return it, ready to submit."""
    for placement in arguments.placements:
        placement.check_job(arguments.image, arguments.command)
    found = find_accounts(arguments.placements)
    earlier = None
    if any(map(asks_for_gpus, arguments.placements)):
        home = connect(arguments.placements[:1], found[:1])
        earlier = asyncio.run(earlier_machine_types(home, job, attempt))
    placements, accounts, machine_types = resolve(arguments.placements, found, earlier)
    world = connect(placements, accounts)
    keys = [account_key(cloud.regions[0]) for cloud in world.fleet.clouds]
    known = {key: account for key, account in zip(keys, accounts, strict=True) if account}
    spec = replace(
        arguments.job_spec(),
        accounts=known,
        machine_types=machine_types,
        owner=owner,
        tags=tuple(tags),
    )
    return Submission(world, job, attempt, spec, [each.to_dict() for each in placements], accounts)
