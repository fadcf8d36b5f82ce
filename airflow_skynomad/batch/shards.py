"""This module works out what a shard's next try must do, from what its earlier jobs delivered."""

from __future__ import annotations

import asyncio
import contextlib
from dataclasses import replace
from typing import NamedTuple

from airflow_skynomad.agent.protocol import ShardRules
from airflow_skynomad.agent.shard.records import pack, unpack
from airflow_skynomad.batch.plan import Plan
from airflow_skynomad.checkpoints.checksum import Damaged
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.scheduler.job import JobSpec, Shard
from airflow_skynomad.scheduler.report.summary import on_demand_usd
from airflow_skynomad.scheduler.report.task_log import log
from airflow_skynomad.scheduler.state.journal import Journal, JournalDamaged
from airflow_skynomad.scheduler.state.tries import has_succeeded
from airflow_skynomad.scheduler.storage.shards.records import Delivered, read_record, write_record
from airflow_skynomad.scheduler.world import World


class Standing(NamedTuple):
    """This is a shard's current state: its latest job, if it has had one, and what it delivered."""

    journal: Journal | None
    shard: Shard
    delivered: Delivered | None

    @property
    def is_delivered(self) -> bool:
        """Return whether the shard's latest job has delivered all the results that it had."""
        return self.delivered is not None and self.delivered.round >= self.shard.round


def standing(world: World, plan: Plan, index: int) -> Standing:
    """Read a shard's current state from its journal and its record of deliveries."""
    journal, shard = None, plan.first_shard(index)
    with contextlib.suppress(JournalDamaged):  # Submitting the job deals with the damage.
        found = asyncio.run(world.journals.load(plan.job_of(index).key))
        if found and found[0].spec.shard and found[0].spec.shard.plan == plan.name:
            journal, shard = found[0], found[0].spec.shard
    return Standing(journal, shard, read_delivered(world.fleet.store(world.fleet.home), shard))


def read_delivered(home: Store, shard: Shard) -> Delivered | None:
    """Return the record of what a shard has delivered, or None if it is missing or damaged."""
    try:
        return read_record(home, shard.delivered_key, Delivered)
    except Damaged as error:
        log.warning("%s, so the files that it lists count as not done.", error)
        return None


def next_job(
    world: World, plan: Plan, index: int, given: JobSpec, max_failed_files: int
) -> JobSpec | None:
    """Return the job for the shard's unfinished files, or None if it has none."""
    now, part = standing(world, plan, index), plan.parts[index]
    journal, shard, delivered = now
    is_over = now.is_delivered or (journal is not None and has_succeeded(journal))
    if is_over and (journal is None or journal.is_done):
        shard = replace(
            shard,
            round=max(shard.round, delivered.round if delivered else 0) + 1,
            done=delivered.done if delivered else shard.done,
            earlier_on_demand_usd=(journal and on_demand_usd(journal, world.fleet.timing.speedup))
            or 0.0,
        )
    if not (left := part.count - len(unpack(shard.done))):
        if delivered and delivered.failure:
            home = world.fleet.store(world.fleet.home)
            write_record(home, shard.delivered_key, replace(delivered, failure=""))
        return None
    known_bad = unpack(part.known_bad).union(
        e.index for e in (delivered.set_aside if delivered else ())
    )
    file_seconds = part.work_seconds / part.count
    rules = ShardRules(part.count, left, file_seconds, max_failed_files, pack(known_bad))
    return replace(
        given,
        program=replace(given.program, shard=rules, checkpoint_dir=None, progress=None),
        work_seconds=left * file_seconds,
        cold_start_seconds=plan.cold_start_seconds,
        checkpoint_interval_seconds=file_seconds,
        output_url=plan.output_url,
        shard=shard,
    )


def count_set_aside(world: World, plan: Plan) -> int:
    """Return how many files the shards that have ended so far gave up on as failed."""
    home = world.fleet.store(world.fleet.home)
    records = (read_delivered(home, plan.first_shard(index)) for index in range(len(plan.parts)))
    return sum(len(each.set_aside) for each in records if each)
