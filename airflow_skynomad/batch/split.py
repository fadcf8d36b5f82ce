"""This module splits a batch into shards, and stores the plan and each shard's list of files."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from dataclasses import replace

from airflow_skynomad.agent.shard.records import pack
from airflow_skynomad.batch import sizing
from airflow_skynomad.batch.balance import balance
from airflow_skynomad.batch.estimates import estimates_key
from airflow_skynomad.batch.files import Found
from airflow_skynomad.batch.plan import Part, Plan, batch_prefix, read_plan, write_plan
from airflow_skynomad.batch.sizing import Batch, Selection, Sizing
from airflow_skynomad.batch.tally import settle
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.checkpoints.transfer import delete_prefix
from airflow_skynomad.durations import format_duration
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.scheduler.job import Deadline, JobId, Try, finished_prefix
from airflow_skynomad.scheduler.report.task_log import log, size_in_words, usd, when
from airflow_skynomad.scheduler.storage import listings
from airflow_skynomad.scheduler.storage.shards import claims
from airflow_skynomad.scheduler.storage.shards.finished import (
    MOST_SEGMENTS,
    Finished,
    read_finished,
)
from airflow_skynomad.scheduler.world import World


def split(
    world: World,
    batch: Batch,
    shard_job: JobId,
    deadline: Callable[[float], Deadline],
    attempt: Try,
) -> Plan:
    """Split a batch into shards, and store and return the plan. No machine is launched.

    If a batch is split again before it has succeeded, the files that are done stay done.
    """
    home, spec, prefix = world.fleet.store(world.fleet.home), batch.spec, batch_prefix(batch.split)
    if spec.output_url:
        asyncio.run(world.supplies.check_output(spec.output_url))
    earlier, now = _unfinished(home, prefix, batch, attempt), world.now()
    name = f"{round(now * 1000):013}-{world.new_id()[:8]}"
    is_retry = earlier and earlier.attempt.max_tries == attempt.max_tries
    plan = Plan(
        prefix,
        name,
        attempt,
        now,
        earlier.deadline if earlier and is_retry else deadline(now),
        shard_job,
        spec.output_url or f"{home.url}/outputs/{batch.split.key}/{name}",
        batch.files if isinstance(batch.files, str) else "",
        parts=(),
        reason="There is nothing to do.",
        cold_start_seconds=spec.cold_start_seconds,
        estimates_key=estimates_key(batch.split, spec, world.fleet.timing.speedup),
        ledger=batch.ledger,
    )
    log.info("Deadline: %s (%s)", when(plan.deadline.at), plan.deadline.source)
    if earlier:
        so_far = settle(world, earlier)
        plan = replace(
            plan,
            output_url=earlier.output_url,
            earlier_usd=so_far.cost_usd,
            earlier_on_demand_usd=so_far.on_demand_usd or 0.0,
        )
    else:
        delete_prefix(home, prefix)
    of_earlier_runs = _earlier_runs(world, home, batch)
    of_this_run = read_finished(home, finished_prefix(prefix))
    chosen = sizing.select(world, batch, of_earlier_runs, of_this_run)
    plan = replace(plan, files_skipped=chosen.skipped, files_done_earlier=chosen.done_earlier)
    _say_what_is_to_do(chosen)
    if chosen.found:
        plan = _with_parts(world, home, batch, plan, chosen.found, chosen.known_bad)
        taken = of_earlier_runs.unnamed | of_this_run.unnamed
        claims.reserve(home, plan.first_shard(0).prefix, taken)
    write_plan(home, plan)
    return plan


def _unfinished(home: Store, prefix: str, batch: Batch, attempt: Try) -> Plan | None:
    """Return this run's earlier plan if the batch has not succeeded yet, and otherwise None."""
    try:
        plan = read_plan(home, prefix)
    except BadArgument:
        return None
    # Try numbers rise within a run. If this one has not risen, the run was created again.
    is_same_run = attempt.number > plan.attempt.number
    return plan if is_same_run and plan.ledger == batch.ledger and not plan.has_succeeded else None


def _earlier_runs(world: World, home: Store, batch: Batch) -> Finished:
    finished, is_stale = sizing.earlier_runs(world, home, batch)
    if batch.ledger and is_stale:
        delete_prefix(home, batch.ledger)
    elif batch.ledger and sum(1 for _ in home.list(batch.ledger)) > MOST_SEGMENTS:
        read_finished(home, batch.ledger)  # Reading these records also merges them.
    return finished


def _with_parts(
    world: World, home: Store, batch: Batch, plan: Plan, found: Found, known_bad: set[str]
) -> Plan:
    if warning := sizing.about_namesakes(found.files):
        log.warning("%s", warning)
    sized = sizing.size_up(world, home, batch, found, plan.deadline)
    _judge(batch, sized)
    assert sized.files.listing
    parts = []
    for share in balance([file.size for file in found.files], sized.shards.count):
        files = [found.files[index] for index in share.indexes]
        listing = listings.of_some(sized.files.listing, files)
        listing = listings.write_pages(home, f"{plan.batch}{plan.name}/", listing, files)
        data = replace(sized.files, size_bytes=sum(file.size for file in files), listing=listing)
        bad = pack([index for index, file in enumerate(files) if file.key in known_bad])
        parts.append(Part(data, len(files), share.work * sized.estimate.file_seconds, bad))
    return replace(
        plan,
        parts=tuple(parts),
        files_url=found.url,
        reason=sized.shards.reason,
        cold_start_seconds=sized.estimate.cold_start_seconds,
    )


def _say_what_is_to_do(chosen: Selection) -> None:
    files = chosen.found.files if chosen.found else []
    size = size_in_words(sum(file.size for file in files))
    facts = [f"Files to do: {len(files):,} ({size})" if files else "There is no file to do"]
    if chosen.skipped:
        facts.append(f"Skipped, since an earlier run finished them: {chosen.skipped:,}")
    if chosen.done_earlier:
        facts.append(f"Done before the batch was cleared: {chosen.done_earlier:,}")
    if chosen.known_bad:
        facts.append(f"Set aside before, and tried again: {len(chosen.known_bad):,}")
    log.info("%s", ". ".join(facts))


def _judge(batch: Batch, sized: Sizing) -> None:
    """Log the choice of shards. Raise `BadArgument` if they would be late and `if_late="fail"`."""
    spec, usual, shards = batch.spec, sized.estimate, sized.shards
    if usual.files_measured:
        log.info(
            "By %s files of earlier runs, a file takes %s and a cold start %s. work_per_file is %s",
            f"{usual.files_measured:,}",
            *map(format_duration, (*usual[:2], spec.work_seconds)),
        )
    if not shards.fits and spec.if_late == "fail":
        raise BadArgument(f'{shards.reason} Failing, because if_late="fail".')
    (log.info if shards.fits else log.warning)("%s", shards.reason)
    if shards.expected_usd is not None and shards.on_demand_usd is not None:
        costs = map(usd, (shards.expected_usd, shards.on_demand_usd))
        log.info("Expected cost: %s, against %s on-demand", *costs)
    if spec.max_cost_usd is not None and (shards.expected_usd or 0.0) > spec.max_cost_usd:
        log.warning(
            "max_cost_usd=%g is likely to stop the batch before its end.", spec.max_cost_usd
        )
