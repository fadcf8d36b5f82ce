"""This module chooses how many shards a batch of files is split into.

With more shards, each has more slack in which to wait for cheap spot, but the batch pays for more
cold starts. Each count is judged by applying the planner's rules to its largest shard.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from statistics import fmean

from airflow_skynomad.policy import rules
from airflow_skynomad.policy.forecast.outlook import PRIOR_LIFETIME_HOURS
from airflow_skynomad.policy.forecast.prospects import EXTRA_REGION_WEIGHT
from airflow_skynomad.policy.model import Mode, Offer, Region, Situation
from airflow_skynomad.policy.planner.conditions import Conditions
from airflow_skynomad.policy.planner.view import narrow

RESTARTS = 3
RESTARTS_SHARE = 0.5
"""A shard should have time for `RESTARTS` restarts, or for this share of its work if less."""
LEAST_SAVING_SHARE = 0.02
"""More shards are chosen only if they should save this share of the bill."""
POOL_MACHINES = (8, 32, 128)
"""Equally likely guesses at how many spot machines a region can spare, which no cloud tells."""
_ROUNDING_HOURS = 1e-9


@dataclass(frozen=True)
class ShardCount:
    """This holds the number of shards that was chosen for a batch, and the reason for it."""

    count: int
    reason: str
    """The explanation for the task log, in whole sentences and with the deciding figures."""
    fits: bool
    """False if even the most shards allowed cannot meet the deadline."""
    expected_usd: float | None
    on_demand_usd: float | None
    """Both costs are for the whole batch. Each is None if a price that it needs is unknown."""


@dataclass(frozen=True)
class Batch:
    """This describes a batch of files that is yet to be split. Its times are in market hours."""

    whole: Situation
    """The batch as a single job at its start. Each offer's egress covers all the files."""
    known: Conditions
    files: int
    limits: Mapping[str, int] = field(default_factory=dict)
    """The upper limits on the number of shards, keyed by the name that messages use for each."""
    least: int = 1
    fetch_hours: float = 0.0
    """The time that one machine would take to download all the files."""
    task_start_hours: float = 0.0
    """The delay between the starts of two consecutive shards' tasks."""
    spot_quota: float = math.inf
    on_demand_quota: float = math.inf
    """How many shards the spot quota and the on-demand quota each allow at once."""
    is_priced: bool = True
    """False if no price could be read, so that the offers are only placeholders."""
    speedup: float = 1.0
    """How many of the market's hours pass in an hour of the wall clock."""


@dataclass(frozen=True)
class _Split:
    """This describes one choice of shard count by its worst case: the largest, last shard."""

    count: int
    work_hours: float
    finish_hours: float
    """The earliest time at which that shard can finish."""
    longest_finish_hours: float
    """The time at which that shard finishes if it overruns by its whole `work_error`."""
    room_hours: float
    is_guaranteed: bool
    has_room_to_restart: bool
    expected_usd: float


def choose_count(batch: Batch) -> ShardCount:
    """Return the shard count with the lowest expected cost among those that keep the deadline.

    If no count guarantees the deadline, return one that finishes about as early as any.
    """
    most, limit = _most(batch)
    splits = [_split(batch, count) for count in _counts(batch, most)]
    guaranteed = [each for each in splits if each.is_guaranteed]
    covered = [each for each in guaranteed if each.count <= batch.on_demand_quota] or guaranteed
    safe = [each for each in covered if each.has_room_to_restart] or covered
    chosen = _cheapest(safe) if safe else _soonest(batch, splits)
    fits = chosen.finish_hours <= batch.whole.job.deadline_hours + _ROUNDING_HOURS
    if safe:
        reason = _why_cheapest(batch, chosen, safe[0], covered[-1], splits[-1], limit)
    else:
        reason = _why_soonest(batch, chosen, splits[-1], limit, fits=fits)
    expected_usd = chosen.expected_usd if batch.is_priced else None
    return ShardCount(chosen.count, reason, fits, expected_usd, _on_demand_usd(batch, splits))


def _most(batch: Batch) -> tuple[int, str]:
    """Return the most shards allowed, and the name of the limit that sets that number."""
    limits: dict[str, float] = {"the number of files": batch.files, **batch.limits}
    limits["the account's quota"] = max(batch.least, batch.spot_quota + batch.on_demand_quota)
    name = min(limits, key=limits.__getitem__)
    return max(1, int(limits[name])), name


def _counts(batch: Batch, most: int) -> Iterator[int]:
    """Yield the shard counts worth comparing: those at which the largest shard gets smaller."""
    count = max(1, min(batch.least, most))
    while count <= most:
        yield count
        if (largest := math.ceil(batch.files / count)) <= 1:
            return
        count = math.ceil(batch.files / (largest - 1))


def _split(batch: Batch, count: int) -> _Split:
    whole, files = batch.whole.job, max(1, batch.files)
    share = math.ceil(files / count) / files
    fetch_hours, late_hours = share * batch.fetch_hours, count * batch.task_start_hours
    job = replace(
        whole,
        work_hours=share * whole.work_hours,
        least_work_hours=None,
        overrun_hours=share * whole.overrun_hours,
        deadline_hours=whole.deadline_hours - late_hours,
        cold_start_hours=whole.cold_start_hours + fetch_hours,
        save_interval_hours=whole.work_hours / files,
    )
    known = replace(batch.known, error_hours=share * batch.known.error_hours)
    shard = narrow(replace(batch.whole, job=job), known).situation
    room_hours, speed = rules.launch_room_hours(shard), rules.fallback_speed(shard)
    is_guaranteed = room_hours >= 0 and shard.job.uncovered_hours <= _ROUNDING_HOURS
    restart_hours = job.step_hours + job.cold_start_hours + job.save_interval_hours / speed
    wanted_hours = min(RESTARTS * restart_hours, RESTARTS_SHARE * job.work_hours / speed)
    fastest = max([offer.speed for offer in shard.offers if offer.is_speed_known], default=1.0)
    ready_hours = late_hours + job.cold_start_hours
    return _Split(
        count,
        job.work_hours,
        ready_hours + job.work_hours / fastest,
        ready_hours + (job.work_hours + job.overrun_hours) / fastest,
        room_hours,
        is_guaranteed,
        room_hours >= wanted_hours,
        _expected_usd(batch, count, shard),
    )


def _expected_usd(batch: Batch, count: int, shard: Situation) -> float:
    """Return the batch's expected bill, if work that finds no capacity goes to dearer offers."""

    def bill(offer: Offer) -> float:
        return _bill_usd(batch, count, offer)

    fallback = (rules.fallbacks(shard) or rules.fallbacks(shard, Mode.SPOT)[::-1])[0]
    spot = sorted((o for o in rules.spot_offers(shard) if bill(o) < bill(fallback)), key=bill)
    room_hours, machines = rules.launch_room_hours(shard), min(count, batch.spot_quota)
    if room_hours < 0 or not (spot and machines):
        return bill(fallback)
    usd, chances, regions = bill(spot[0]), 0.0, set[Region]()
    for offer, dearer in zip(spot, [*spot[1:], fallback], strict=True):
        chances += 0.0 if offer.zone.region in regions else EXTRA_REGION_WEIGHT if regions else 1.0
        regions.add(offer.zone.region)
        work_hours = shard.job.work_hours / offer.speed
        busy_machines = count * work_hours / (work_hours + room_hours)
        spilled = fmean(
            spilled_share(busy_machines / min(machines, pool * len(regions)), chances)
            for pool in POOL_MACHINES
        )
        usd += spilled * (bill(dearer) - bill(offer))
    return usd


def spilled_share(busy_share: float, chances: float) -> float:
    """Return the expected share of the work that a group of zones has no capacity for.

    The machines need to run for `busy_share` of the time. The share of the time in which the zones
    have capacity is modelled as the best of `chances` uniform draws between 0 and 1.
    """
    if busy_share >= 1:
        return 1 - chances / (chances + 1) / busy_share
    return math.pow(busy_share, chances) / (chances + 1)


def _bill_usd(batch: Batch, count: int, offer: Offer) -> float:
    """Return the price of the whole batch on one offer, with its restarts if that is spot."""
    job = batch.whole.job
    hours = job.work_hours / offer.speed
    if offer.mode is Mode.SPOT:
        lost_hours = job.cold_start_hours + hours / max(1, batch.files) / 2
        hours *= 1 + lost_hours / PRIOR_LIFETIME_HOURS
    hours += count * job.cold_start_hours + batch.fetch_hours
    return offer.usd_per_hour * hours + offer.egress_usd


def _on_demand_usd(batch: Batch, splits: list[_Split]) -> float | None:
    """Return the price of the fewest on-demand machines that finish in time, or else soonest.

    Return None if no on-demand price is known.
    """
    offers = rules.fallbacks(narrow(batch.whole, batch.known).situation)
    if not (offers and batch.is_priced):
        return None
    in_time = (each for each in splits if each.finish_hours <= batch.whole.job.deadline_hours)
    count = (next(in_time, None) or _soonest(batch, splits)).count
    return min(_bill_usd(batch, count, offer) for offer in offers)


def _cheapest(splits: list[_Split]) -> _Split:
    enough_usd = (1 + LEAST_SAVING_SHARE) * min(each.expected_usd for each in splits)
    return next(each for each in splits if each.expected_usd <= enough_usd)


def _soonest(batch: Batch, splits: list[_Split]) -> _Split:
    """Return the smallest split that finishes nearly as soon as any, and in time if any can."""
    job, best = batch.whole.job, min(splits, key=lambda each: each.finish_hours)
    delay_hours = job.cold_start_hours
    if best.finish_hours <= job.deadline_hours + _ROUNDING_HOURS:
        spare_hours = job.deadline_hours - best.longest_finish_hours
        delay_hours = min(delay_hours, max(0.0, spare_hours / 2))
    return next(each for each in splits if each.finish_hours <= best.finish_hours + delay_hours)


def _why_cheapest(
    batch: Batch, chosen: _Split, fewest: _Split, covered: _Split, most: _Split, limit: str
) -> str:
    text = (
        f"With {_shards(chosen.count)}, each has up to {_span(batch, chosen.work_hours)} of work "
        f"and {_span(batch, chosen.room_hours)} to spare for waiting and restarts. "
    )
    if chosen.count > batch.on_demand_quota:
        return text + (
            f"The on-demand quota holds only {batch.on_demand_quota:.0f} of them, so the deadline "
            "depends on spot until that quota is raised."
        )
    if chosen is most and (chosen.count > 1 or batch.files > 1):
        end = f"{limit} allows no more"
    elif chosen is covered and chosen is not most:
        is_quota = chosen.count < batch.on_demand_quota + 1 <= most.count
        end = "the on-demand quota allows no more" if is_quota else "more would start too late"
    else:
        end = "more would save too little to pay for their cold starts"
    if chosen is not fewest and batch.is_priced:
        return text + (
            f"That should cost ${chosen.expected_usd:,.2f}, against ${fewest.expected_usd:,.2f} "
            f"with the {fewest.count} that the deadline needs, and {end}."
        )
    if chosen.count == 1:
        return text + f"That keeps the deadline, and {end}."
    if chosen.count <= batch.least:
        return text + f"The batch needs at least {chosen.count}, and {end}."
    return text + f"Fewer would leave too little time, and {end}."


def _why_soonest(batch: Batch, chosen: _Split, most: _Split, limit: str, *, fits: bool) -> str:
    window_hours = batch.whole.job.deadline_hours
    due = f"is in {_span(batch, window_hours)}" if window_hours > 0 else "has passed"
    end = f"{limit} allows no more" if chosen is most else "more would end hardly any sooner"
    verdict = "leaves no time to wait for spot" if fits else "cannot be met"
    return (
        f"With {_shards(chosen.count)}, the batch takes at least "
        f"{_span(batch, chosen.finish_hours)}, and {end}. The deadline {due}, so it {verdict}."
    )


def _shards(count: int) -> str:
    return f"{count:,} shard{'s' * (count != 1)}"


def _span(batch: Batch, hours: float) -> str:
    """Format a duration in market hours as wall-clock time."""
    seconds = 3600 * hours / batch.speedup
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
