"""This module simulates a batch: each shard runs the real loop, and all share the capacity."""

from __future__ import annotations

import asyncio
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from airflow_skynomad.clouds.interface import Request
from airflow_skynomad.policy.registry import DEFAULT_POLICY, load_policy
from airflow_skynomad.policy.shard_count import ShardCount
from airflow_skynomad.scheduler.job import Deadline
from airflow_skynomad.scheduler.shard_count import TASK_START_SECONDS, choose_shards
from airflow_skynomad.simulation.clock import run_virtually
from airflow_skynomad.simulation.model import Case, Report
from airflow_skynomad.simulation.replay import Replay
from airflow_skynomad.simulation.simulate import quietly, replayed, spec_of


@dataclass(frozen=True)
class BatchReport:
    """A batch report holds the simulated result of each shard."""

    shards: Sequence[Report]

    @property
    def cost_usd(self) -> float:
        return sum(each.cost_usd for each in self.shards)

    @property
    def deadline_met(self) -> bool:
        return all(each.deadline_met for each in self.shards)


def choose(whole: Case, files: int, limits: Mapping[str, int]) -> ShardCount:
    """Return the shard count that `SkyNomadBatch` would choose. `whole` is the batch as one job."""

    async def ask() -> ShardCount:
        due = Deadline(whole.start_seconds + whole.deadline_seconds, "given")
        world = Replay(whole).world()
        return await choose_shards(world, spec_of(whole), due, files=files, limits=limits)

    return run_virtually(ask())


def simulate_batch(whole: Case, files: int, count: int) -> BatchReport:
    """Simulate a batch as `count` shards, which do not share their observations of the market."""
    replays: list[Replay] = []

    async def run_shard(index: int) -> Report:
        share, delay = len(range(index, files, count)) / files, index * TASK_START_SECONDS
        case = replace(
            whole,
            work_seconds=share * whole.work_seconds,
            actual_work_seconds=share * whole.needed_seconds,
            checkpoint_gb=share * whole.checkpoint_gb,
            save_seconds=0.0,
            save_every_seconds=whole.needed_seconds / files,
            checkpoint_interval_seconds=whole.work_seconds / files,
            saves_on_stop=False,
            reports_progress=True,
        )
        await asyncio.sleep(delay)
        replays.append(replay := _Sharing(case, replays))
        return await replayed(replay, case, load_policy(DEFAULT_POLICY))

    async def run_all() -> Sequence[Report]:
        return await asyncio.gather(*map(run_shard, range(count)))

    with quietly():
        return BatchReport(run_virtually(run_all()))


def cheapest_hours_usd(whole: Case) -> float:
    """Return a lower bound on a batch's cost: the price of the window's cheapest machine-hours.

    No scheduler can pay less, since this counts no cold start, no lost work and no egress.
    """
    on_demand = min(zone.on_demand_usd_per_hour for zone in whole.market.values())
    end, offers = whole.start_seconds + whole.deadline_seconds, [(on_demand, math.inf)]
    for zone in whole.market.values():
        at = whole.start_seconds
        while at < end:
            until = min(end, (at // zone.tick_seconds + 1) * zone.tick_seconds)
            machines = zone.counts[int(at // zone.tick_seconds) % len(zone.counts)]
            offers.append((zone.spot_usd_per_hour(at), machines * (until - at)))
            at = until
    usd, left = 0.0, whole.needed_seconds
    for usd_per_hour, seconds in sorted(offers):
        usd, left = usd + usd_per_hour * min(seconds, left) / 3600, left - min(seconds, left)
    return usd


class _Sharing(Replay):
    """This replay shares each zone's capacity with the other shards.

    A machine takes the lowest free place in its zone, and is preempted when the zone's capacity
    falls below that place.
    """

    def __init__(self, case: Case, everyone: Sequence[Replay]) -> None:
        super().__init__(case)
        self._everyone = everyone

    def place_for(self, request: Request) -> int:
        taken = {place for each in self._everyone for place in each.places_in(request.zone)}
        return next(place for place in itertools.count(1) if place not in taken)
