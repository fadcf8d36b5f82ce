"""This part of `skynomad plan` shows the shard count and the total cost of a batch of files."""

from __future__ import annotations

import argparse
import json
from dataclasses import replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from airflow_skynomad.cli import where
from airflow_skynomad.cli.output import flag, in_utc, print_line
from airflow_skynomad.durations import format_duration
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.operators.declared import is_batch

if TYPE_CHECKING:
    from airflow_skynomad.batch.sizing import Batch
    from airflow_skynomad.scheduler.job import Deadline, JobSpec
    from airflow_skynomad.scheduler.world import World

_FLAGS = {
    "files": ("URL", "a folder or a pattern, which is listed"),
    "work_per_file": ("TIME", "what an average file takes"),
    "max_shards": ("N", "the most machines at once"),
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a batch", "as SkyNomadBatch's, in the place of --work")
    for name, (unit, meaning) in _FLAGS.items():
        group.add_argument(flag(name), metavar=unit, help=meaning)


def chosen_batch(task: Any, flags: argparse.Namespace) -> dict[str, Any] | None:
    """Return the batch's arguments from the flags or the task, or None if it is not a batch."""
    given = {name: value for name in _FLAGS if (value := getattr(flags, name)) is not None}
    if not (given or is_batch(task)):
        return None
    if flags.work is not None:
        raise BadArgument("A batch has no --work. Give --work-per-file.")
    with where.airflow_outside_a_task():
        from airflow_skynomad.operators.arguments import awaits_rendering
        from airflow_skynomad.operators.batch.arguments import BATCH_READERS

    values: dict[str, Any] = {"max_shards": None}
    for name in _FLAGS:
        written = getattr(task, name.removesuffix("_per_file")) if is_batch(task) else None
        if name in given:
            values[name] = BATCH_READERS[name](flag(name), given[name])
        elif awaits_rendering(written):
            raise BadArgument(f"The batch's {name} is known only when it runs. Give {flag(name)}.")
        elif written is not None:
            values[name] = BATCH_READERS[name](name, written)
        elif name not in values:
            raise BadArgument(f"A batch needs {flag(name)} too.")
    return values


def run(
    world: World,
    spec: JobSpec,
    values: dict[str, Any],
    task: Any,
    start: float,
    deadline: Deadline,
    *,
    as_json: bool,
) -> int:
    """Print the plan for a batch, and raise `SkyNomadError` if it cannot meet its deadline.

    The plan covers every file that exists now, and takes `work_per_file` as given.
    """
    from airflow_skynomad.batch.files import find_files
    from airflow_skynomad.batch.sizing import size_up

    world, batch = replace(world, now=lambda: start), _batch(spec, values, task)
    if not (found := find_files(world.fleet, batch.files, None, may_be_empty=False)):
        raise BadArgument("The batch's list of files is empty.")
    _, shards, files = size_up(world, None, batch, found, deadline)
    count = len(found.files)
    if as_json:
        facts = {"files": count, "size_bytes": files.size_bytes, "shards": shards.count}
        costs = {
            "expected_cost_usd": shards.expected_usd,
            "on_demand_cost_usd": shards.on_demand_usd,
        }
        due = datetime.fromtimestamp(round(deadline.at), UTC).isoformat()
        timing = {
            "deadline": due,
            "deadline_source": deadline.source,
            "can_meet_deadline": shards.fits,
        }
        print(json.dumps({**facts, "reason": shards.reason, **costs, **timing}))
    else:
        work = format_duration(count * spec.work_seconds)
        print_line("Batch", f"{count:,} files, {work} of work, policy {spec.policy}")
        print_line("Start", in_utc(start))
        print_line("Deadline", f"{in_utc(deadline.at)}: {deadline.source}")
        print_line("Shards", f"{shards.count:,}. {shards.reason}")
        for label, usd in [("On-demand", shards.on_demand_usd), ("Expected", shards.expected_usd)]:
            if usd is not None:
                print_line(f"{label} cost", f"${usd:,.2f} for the whole batch")
        print_line("Assumptions", "Every file is to do, and takes work_per_file.")
    if not shards.fits:
        raise SkyNomadError("The deadline cannot be met. Allow more shards, or move the deadline.")
    return 0


def _batch(spec: JobSpec, values: dict[str, Any], task: Any) -> Batch:
    from airflow_skynomad.batch.sizing import Batch
    from airflow_skynomad.operators.batch.split import shard_limits
    from airflow_skynomad.scheduler.job import JobId

    limits = shard_limits(values["max_shards"], task.shard_task if is_batch(task) else None)
    return Batch(
        JobId("plan", "plan", "plan", "plan"), "plan", spec, values["files"], False, limits
    )
