"""This module adds up a batch's results, and delivers what its failed shards had finished."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, replace

from airflow_skynomad.agent.run.strays import printable
from airflow_skynomad.agent.shard.records import SetAside, unpack
from airflow_skynomad.batch import estimates
from airflow_skynomad.batch.plan import Plan, write_plan
from airflow_skynomad.batch.shards import Standing, standing
from airflow_skynomad.scheduler.api import cancel
from airflow_skynomad.scheduler.job import Ticket
from airflow_skynomad.scheduler.report.summary import on_demand_usd
from airflow_skynomad.scheduler.report.task_log import log
from airflow_skynomad.scheduler.state.tries import has_succeeded
from airflow_skynomad.scheduler.storage.shards.delivery import ShardDelivery
from airflow_skynomad.scheduler.world import World

FILES_DESCRIBED = 20


@dataclass(frozen=True)
class ShardTally:
    """This holds one shard's outcome: its counts of files, its cost and any failure."""

    files: int
    done: int = 0
    set_aside: Sequence[SetAside] = ()
    failure: str = "It has not run."
    """This says why the shard's job did not succeed, and is empty if it did."""
    cost_usd: float = 0.0
    on_demand_usd: float | None = 0.0
    is_in_time: bool = False
    preemptions: int = 0
    migrations: int = 0
    cluster_hours: float = 0.0


@dataclass(frozen=True)
class Tally:
    """A tally holds the outcomes of all of a batch's shards, and computes their totals."""

    plan: Plan
    shards: Sequence[ShardTally]

    @property
    def files_done(self) -> int:
        return self.plan.files_done_earlier + sum(each.done for each in self.shards)

    @property
    def set_aside(self) -> list[SetAside]:
        files = (file for each in self.shards for file in each.set_aside)
        return sorted(files, key=lambda file: file.name)

    @property
    def cost_usd(self) -> float:
        return self.plan.earlier_usd + sum(each.cost_usd for each in self.shards)

    @property
    def on_demand_usd(self) -> float | None:
        costs = [each.on_demand_usd for each in self.shards]
        return None if None in costs else self.plan.earlier_on_demand_usd + sum(filter(None, costs))

    @property
    def cluster_hours(self) -> float:
        return sum(each.cluster_hours for each in self.shards)

    @property
    def is_in_time(self) -> bool:
        if not self.shards:
            return self.plan.made_at <= self.plan.deadline.at
        return all(each.is_in_time for each in self.shards)

    def summary(self) -> dict[str, str | float | int | bool | None]:
        """Return the totals that downstream tasks get as the batch's `output`."""
        baseline = self.on_demand_usd
        return {
            "output_url": self.plan.output_url,
            "files_done": self.files_done,
            "files_skipped": self.plan.files_skipped,
            "files_failed": len(self.set_aside),
            "cost_usd": round(self.cost_usd, 4),
            "on_demand_cost_usd": None if baseline is None else round(baseline, 4),
            "deadline_met": self.is_in_time,
            "shards": len(self.shards),
            "preemptions": sum(each.preemptions for each in self.shards),
            "migrations": sum(each.migrations for each in self.shards),
            **({"cluster_hours": round(self.cluster_hours, 4)} if self.cluster_hours else {}),
        }

    def failure(self, max_failed_files: int) -> str | None:
        """Return why the batch has failed, or None if it has not."""
        if failed := [(index, each) for index, each in enumerate(self.shards) if each.failure]:
            left = sum(each.files - each.done - len(each.set_aside) for _, each in failed)
            return (
                f"{len(failed)} of {len(self.shards)} shards did not succeed, and {left:,} files "
                "are not done. What was finished has been delivered, and clearing the failed tasks "
                f"does only the rest. Shard {failed[0][0]}: {failed[0][1].failure}"
            )
        if len(self.set_aside) > max_failed_files:
            return too_many(len(self.set_aside), max_failed_files, self.set_aside)
        return None


def settle(world: World, plan: Plan) -> Tally:
    """End any job that still runs, deliver what is finished, and return the batch's figures."""
    standings = [_settled(world, plan, index) for index in range(len(plan.parts))]
    _learn(world, plan, standings)
    speedup = world.fleet.timing.speedup
    shards = zip(plan.parts, standings, strict=True)
    return Tally(plan, [_tally(part.count, each, speedup) for part, each in shards])


def record_success(world: World, plan: Plan) -> None:
    """Mark a batch as succeeded, so that clearing it starts it from the beginning."""
    write_plan(world.fleet.store(world.fleet.home), replace(plan, has_succeeded=True))


def too_many(count: int, max_failed_files: int, files: Sequence[SetAside]) -> str:
    """Return the error message for a batch with more failed files than `max_failed_files`."""
    return (
        f"The batch has set aside {count:,} file{'s' * (count != 1)}, and max_failed_files is "
        f"{max_failed_files:,}. The other results are delivered, and a retry does only the files "
        f"that were set aside.\n{describe(files)}"
    )


def describe(files: Sequence[SetAside], most: int = FILES_DESCRIBED) -> str:
    """Return text for the task log that lists each failed file with its error."""
    lines = []
    for file in files[:most]:
        lines += [f"{printable(file.name)}: {file.why}", *(f"    {e}" for e in file.last_lines)]
    return "\n".join([*lines, *([f"... and {len(files) - most:,} more"] if files[most:] else [])])


def _settled(world: World, plan: Plan, index: int) -> Standing:
    now = standing(world, plan, index)
    if now.journal and not now.journal.is_done:
        ticket = Ticket(now.journal.key, now.journal.claim)
        asyncio.run(cancel(world, ticket, "its task ended while it ran"))
        now = standing(world, plan, index)
    journal = now.journal
    if not (journal and journal.verdict) or now.is_delivered or has_succeeded(journal):
        return now
    try:
        ShardDelivery(world.fleet, journal, now.shard).salvage(journal.verdict.message)
    except Exception as error:  # Its checkpoint stays, so a later try can deliver it.
        log.warning("Could not deliver what shard %d had finished: %s", index, error)
    return standing(world, plan, index)


def _tally(files: int, now: Standing, speedup: float) -> ShardTally:
    journal, delivered, tally = now.journal, now.delivered, ShardTally(files)
    if journal and journal.verdict:
        has_worked = journal.results or any(each.ready_at for each in journal.past)
        ended_at = journal.results.finished_at if journal.results else journal.verdict.at
        tally = replace(
            tally,
            failure=journal.verdict.message or "The record of its delivery is lost.",
            cost_usd=journal.spent_usd,
            on_demand_usd=on_demand_usd(journal, speedup)
            if has_worked
            else now.shard.earlier_on_demand_usd,
            is_in_time=ended_at <= journal.deadline.at,
            preemptions=journal.preemptions,
            migrations=journal.migrations,
            cluster_hours=journal.cluster_use.seconds * speedup / 3600,
        )
    if delivered:
        tally = replace(tally, done=len(unpack(delivered.done)), set_aside=delivered.set_aside)
    if delivered and now.is_delivered:
        is_whole = tally.done + len(tally.set_aside) == files
        tally = replace(tally, failure=delivered.failure or "It left files out." * (not is_whole))
    return replace(tally, is_in_time=tally.is_in_time and not tally.failure)


def _learn(world: World, plan: Plan, standings: Sequence[Standing]) -> None:
    """Store the timings of the shards' first jobs. Later jobs mostly retry bad files."""
    runs = [
        (part, each.journal, each.journal.results)
        for part, each in zip(plan.parts, standings, strict=True)
        if each.journal and each.journal.results and not (each.shard.round or part.known_bad)
        if each.delivered and 2 * len(each.delivered.set_aside) < part.count
    ]
    if runs:
        starts = [seconds for _, journal, _ in runs for seconds in journal.cold_starts_seconds[:1]]
        measured = estimates.Measured(
            plan.name,
            sum(part.count for part, _, _ in runs),
            sum(part.files.size_bytes for part, _, _ in runs),
            sum(results.work_seconds for _, _, results in runs),
            max(starts, default=plan.cold_start_seconds),
        )
        estimates.remember(world.fleet.store(world.fleet.home), plan.estimates_key, measured)
