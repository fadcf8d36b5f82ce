"""This module reads prices and quotas, and asks the policy how many shards a batch needs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from airflow_skynomad.clouds.calls import in_thread
from airflow_skynomad.clouds.interface import KnowsQuotas
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.policy.model import CLUSTER, Mode, Offer, Region, Zone
from airflow_skynomad.policy.shard_count import Batch, ShardCount, choose_count
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Try
from airflow_skynomad.scheduler.observe.prices import Prices
from airflow_skynomad.scheduler.parts import Parts
from airflow_skynomad.scheduler.state.inputs import Input
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.scheduler.state.progress import progress
from airflow_skynomad.scheduler.world import World

TASK_START_SECONDS = 2.0
"""We assume that Airflow takes this long to start each mapped task."""


async def choose_shards(
    world: World,
    spec: JobSpec,
    deadline: Deadline,
    *,
    files: int,
    limits: Mapping[str, int],
    least: int = 1,
    data: Input | None = None,
) -> ShardCount:
    """Return the number of shards for a batch that starts now. Nothing is launched or stored.

    `spec.work_seconds` and `data` describe the whole batch. `limits` maps a description of each
    upper limit on the count to its value. The limits override the minimum, `least`.
    """
    job, start = JobId("plan", "plan", "plan", "plan"), world.now()
    journal = Journal(job, job.key, spec, start, deadline, "", Try(), "")
    parts = Parts(world, world.lease(journal))
    await parts.prices.refresh()
    if journal.verdict:
        raise SkyNomadError(journal.verdict.message)
    work = progress(journal)
    whole = parts.situations.situation(work)
    # Add the files only after pricing, since no machine needs a disk that holds them all.
    journal.inputs = [data] if data else []
    with_files = parts.situations.situation(work)
    # If there are no prices now, a placeholder will do: meeting the deadline needs none.
    placeholder = Offer(Zone(world.fleet.home, "", ""), Mode.ON_DEMAND, 1.0)
    waited_seconds = world.now() - start
    window_hours = parts.state.span_hours(deadline.at - start - waited_seconds)
    batch = Batch(
        replace(
            whole,
            job=replace(whole.job, deadline_hours=window_hours),
            now_hours=0.0,
            offers=with_files.offers if parts.prices.quotes else [placeholder],
        ),
        parts.conditions.conditions(work),
        files,
        limits,
        least,
        fetch_hours=with_files.job.recovery_hours - whole.job.recovery_hours,
        task_start_hours=parts.state.span_hours(TASK_START_SECONDS),
        spot_quota=await _quota(parts.prices, Mode.SPOT),
        on_demand_quota=await _quota(parts.prices, Mode.ON_DEMAND),
        is_priced=bool(parts.prices.quotes),
        speedup=parts.state.timing.speedup,
    )
    chosen = choose_count(batch)
    if parts.prices.usable_quotes and not parts.prices.quotes:
        caveat = (
            "There is no guarantee, since this holds only if the cluster runs them all at once."
        )
        return replace(chosen, reason=f"{chosen.reason} {caveat}")
    return chosen


async def _quota(prices: Prices, mode: Mode) -> float:
    """Return how many shards fit in the quotas of all regions together."""
    # Reservations and clusters need no quota, but the guarantee cannot rely on a cluster.
    if not prices.quotes or any(quote.capacity != CLUSTER for quote in prices.other_quotes):
        return math.inf
    by_region: dict[Region, float] = {}
    zones = (quote.zone for quote in prices.quotes if quote.mode is mode)
    for cloud, region in dict.fromkeys((prices.cloud_of(zone), zone.region) for zone in zones):
        if not isinstance(cloud, KnowsQuotas):
            return math.inf
        try:
            machines = await in_thread(partial(cloud.machine_quota, region, mode))
        except Exception:  # A job does not need permission to read quotas.
            return math.inf
        by_region[region] = max(machines, by_region.get(region, 0))
    return sum(by_region.values()) if by_region else math.inf
