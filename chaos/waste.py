"""This module checks a finished job for waste: too high a bill, or too many machines."""

from __future__ import annotations

import bisect
import math
from collections import Counter
from collections.abc import Iterator

from airflow_skynomad.clouds.interface import MIN_BILLED_SECONDS, State
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.scheduler.job import JobSpec
from chaos.cloud import HOUR, SimulatedCloud
from chaos.faults import Fault, Faults
from chaos.machine import NOTICE_SECONDS, Machine

MOST_LOSS_SHARE = 0.10
MOST_MACHINES_WITHOUT_CAUSE = 3
"""A job may try spot, fall back to on-demand, and go back to spot to finish."""
_MAY_END_A_MACHINE = (Fault.STALL, Fault.CANCEL, Fault.CORRUPTION)
_NO_ON_DEMAND = (Fault.SOLD_OUT, Fault.REFUSAL, Fault.REGION_DOWN, Fault.BUCKET_DOWN)


def churn(cloud: SimulatedCloud, faults: Faults) -> str | None:
    """Return a complaint if the job kept changing machines with no outside cause, or else None."""
    events = sorted(_outside_events(cloud, faults))
    joined = [machine.joined_at for machine in cloud.workers if machine.printed]
    calm_spells = Counter(bisect.bisect_right(events, at) for at in joined)
    if (most := max(calm_spells.values(), default=0)) > MOST_MACHINES_WITHOUT_CAUSE:
        return f"it took {most} machines in a row with no outside cause"
    return None


def _outside_events(cloud: SimulatedCloud, faults: Faults) -> Iterator[float]:
    yield from (at for at, fault in faults.struck_at if fault in _MAY_END_A_MACHINE)
    yield from (at for outage in faults.outages for at in (outage.start, outage.end))
    for market in cloud.markets.values():
        yield from (hours * HOUR for spell in market.up for hours in spell)
        yield market.reserved_hours * HOUR
    for machine in cloud.workers:
        if machine.state is State.PREEMPTED or _is_faulty(machine):
            yield machine.ended_at or math.inf
        yield machine.preempted_at - NOTICE_SECONDS
        if machine.queue_seconds:
            yield machine.launched_at + machine.queue_seconds


def is_bill_limited(cloud: SimulatedCloud, spec: JobSpec, faults: Faults) -> bool:
    """Return whether the conditions of the limit on the bill held, as the guarantee states them."""
    has_on_demand = not any(faults.struck[fault] for fault in _NO_ON_DEMAND)
    is_in_allowance = faults.delay_seconds <= cloud.timing.allowance_seconds
    return spec.policy == "forecast" and has_on_demand and is_in_allowance


def overspending(cloud: SimulatedCloud, spec: JobSpec, faults: Faults) -> str | None:
    """Return a complaint if the job cost more than its limit, or else None."""
    workload, markets = cloud.workload, cloud.markets.values()
    seconds = spec.cold_start_seconds + workload.seconds + 2 * workload.transfer_seconds
    on_demand_usd = min(market.on_demand for market in markets) * seconds / HOUR
    # Up to its first save, the dearest spot machine that the job took can cost this much.
    spot = [_usd_per_hour(cloud, m) for m in cloud.workers if m.request.mode is Mode.SPOT]
    unsaved_seconds = workload.seconds if workload.follows_requests else workload.save_every
    stake_seconds = spec.cold_start_seconds + min(workload.seconds, unsaved_seconds)
    stake_seconds += 2 * (spec.poll_seconds + cloud.timing.call_seconds)
    stake_usd = max(spot, default=0.0) * stake_seconds / HOUR
    loss_usd = MOST_LOSS_SHARE * on_demand_usd
    limit_usd = on_demand_usd + max(loss_usd, loss_usd / 2 + stake_usd)
    # The limit excludes the time that faults take.
    limit_usd += max(market.on_demand for market in markets) * faults.delay_seconds / HOUR
    limit_usd += sum(_bill_usd(cloud, m, cloud.timing.boot_seconds) for m in _hung(cloud))
    bill_usd = sum(_bill_usd(cloud, machine) for machine in cloud.by_token.values())
    if bill_usd > limit_usd:
        ratios = (
            f"{bill_usd / on_demand_usd:.3f}, over its limit of {limit_usd / on_demand_usd:.3f}"
        )
        return f"its cost over on-demand was {ratios}"
    return None


def _hung(cloud: SimulatedCloud) -> list[Machine]:
    return [machine for machine in cloud.workers if _is_faulty(machine)]


def _is_faulty(machine: Machine) -> bool:
    is_hung = machine.is_hung or machine.silent_rank is not None
    return is_hung or machine.has_failed or machine.stalled_at is not None


def _usd_per_hour(cloud: SimulatedCloud, machine: Machine) -> float:
    request, market = machine.request, cloud.markets[machine.request.zone]
    if request.capacity:
        return (market.flex_start or 0.0) if request.capacity.queues else 0.0
    return market.spot if request.mode is Mode.SPOT else market.on_demand


def _bill_usd(cloud: SimulatedCloud, machine: Machine, most_seconds: float = math.inf) -> float:
    """Return the price of one node, since every node of a gang costs the same."""
    seconds = (machine.ended_at or math.inf) - machine.launched_at - machine.queue_seconds
    free_seconds = cloud.markets[machine.request.zone].free_seconds
    is_free = machine.state is State.PREEMPTED and machine.request.mode is Mode.SPOT
    if seconds <= 0 or (is_free and seconds <= free_seconds):
        return 0.0
    return (
        _usd_per_hour(cloud, machine) * min(most_seconds, max(MIN_BILLED_SECONDS, seconds)) / HOUR
    )
