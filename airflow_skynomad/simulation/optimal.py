"""This module finds the cheapest schedule for a job when the whole trace is known in advance.

It uses dynamic programming, with time cut into slots. A state is a slot, the number of slots so far
in which no work was done, and a place: on a machine, idle with the checkpoint in a region, or not
yet started.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from airflow_skynomad.clouds.interface import MIN_BILLED_SECONDS
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.markets.market import egress_usd_per_gb
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.simulation.model import Case, Report, Stint

MAX_STATES = 400_000_000
"""The most states that the solver holds in memory, at one byte each."""
_WAIT = 255


@dataclass(frozen=True)
class Grid:
    """A grid gives a job's durations in whole slots, rounded so that the deadline still holds."""

    slot_seconds: float
    work: int
    cold_start: int
    slack: int
    is_exact: bool


def grid_of(case: Case) -> Grid:
    """Return the coarsest grid on which every event falls, or the finest that fits in memory."""
    ticks = [trace.tick_seconds for trace in case.market.values()]
    times = [*ticks, case.start_seconds, case.work_seconds, case.cold_start_seconds]
    times += [case.deadline_seconds, *_price_changes(case)]
    unit = math.gcd(*(round(Fraction(time) * 1000) for time in times)) / 1000
    spare_seconds = max(unit, case.deadline_seconds - case.work_seconds)
    states_at_one_second = case.deadline_seconds * spare_seconds * (3 * len(case.market) + 1)
    finest = math.sqrt(states_at_one_second / MAX_STATES)
    slot = unit
    if unit < finest:
        tick = min(ticks)
        slot = tick / (tick // finest) if tick >= finest else tick * math.ceil(finest / tick)
    work, cold_start = (
        math.ceil(t / slot - 1e-9) for t in (case.work_seconds, case.cold_start_seconds)
    )
    slack = math.floor(case.deadline_seconds / slot + 1e-9) - work
    # If the deadline cannot be met, solve for the earliest possible finish instead.
    slack = max(slack, cold_start)
    # The solver ignores the minimum billed time, so it is inexact if a launch can be shorter.
    is_exact = slot == unit and (cold_start + 1) * slot >= MIN_BILLED_SECONDS
    return Grid(slot, work, cold_start, slack, is_exact)


def _price_changes(case: Case) -> list[float]:
    start, end = case.start_seconds, case.start_seconds + case.deadline_seconds
    return [at for trace in case.market.values() for at, _ in trace.spot_prices if start < at < end]


def optimal(case: Case) -> Report:
    """Return the cheapest schedule that meets the job's deadline, and its cost."""
    if 2 * len(case.market) >= _WAIT:
        raise BadArgument(f"The optimal policy takes up to {_WAIT // 2} zones. Choose some.")
    grid = grid_of(case)
    machines = [(zone, mode) for mode in Mode for zone in case.market]
    regions = list(dict.fromkeys(trace.region for trace in case.market.values()))
    region_of = np.array([regions.index(case.market[zone].region) for zone, _ in machines])
    egress = [[case.checkpoint_gb * egress_usd_per_gb(a, b) for b in regions] for a in regions]
    # The last row is for a job that has not started, and has nothing to move.
    egress_to = np.array([*egress, [0.0] * len(regions)])[:, region_of]
    slot_usd = np.array([_slot_usd(case, grid, zone, mode) for zone, mode in machines]).T
    stays, launches = _solve(grid, slot_usd, egress_to, region_of)

    stints, slot, lost, place = [], 0, 0, len(regions)
    while slot - lost < grid.work:
        machine = int(launches[slot, place, lost])
        if machine == _WAIT:
            slot, lost = slot + 1, lost + 1
            continue
        began, slot, lost = slot, slot + grid.cold_start + 1, lost + grid.cold_start
        while slot - lost < grid.work and stays[slot, machine, lost]:
            slot += 1
        start, end = (case.start_seconds + each * grid.slot_seconds for each in (began, slot))
        stints.append(Stint(*machines[machine], start, end))
        place = region_of[machine]
    return _priced(case, _until_done(case, stints))


def _until_done(case: Case, stints: list[Stint]) -> list[Stint]:
    """Trim the schedule to the job's real work, which rounding up to slots has lengthened."""
    left = case.work_seconds
    for index, stint in enumerate(stints):
        left -= stint.to_seconds - stint.from_seconds - case.cold_start_seconds
        if left < 1e-6:
            return [*stints[:index], replace(stint, to_seconds=stint.to_seconds + min(left, 0.0))]
    return stints


def _solve(
    grid: Grid,
    slot_usd: NDArray[np.float64],
    egress_to: NDArray[np.float64],
    region_of: NDArray[np.int_],
) -> tuple[NDArray[np.bool_], NDArray[np.uint8]]:
    """Return, for every state, whether a running job stays and what an idle job launches.

    The tables are filled backwards from the deadline.
    """
    (slots, machines), places, cold, width = (
        slot_usd.shape,
        len(egress_to),
        grid.cold_start,
        grid.slack + 1,
    )
    stays = np.zeros((slots, machines, width), bool)
    launches = np.full((slots, places, width), _WAIT, np.uint8)
    # A launch is its cold start and one slot of work.
    padded = np.vstack([slot_usd, np.full((cold, machines), np.inf)])
    launch_usd = np.lib.stride_tricks.sliding_window_view(padded, cold + 1, axis=0).sum(axis=2)

    # These hold the remaining cost on each machine for the next few slots, and the remaining cost
    # of an idle job for the next slot.
    running = deque([np.zeros((machines, width))] * (cold + 1), maxlen=cold + 1)
    idle = np.zeros((places, width))
    for slot in reversed(range(slots)):
        launch = np.full((machines, width), np.inf)
        launch[:, : width - cold] = launch_usd[slot, :, None] + running[cold][:, cold:]
        options = launch + egress_to[:, :, None]
        best = options.min(axis=1)
        wait = np.full((places, width), np.inf)
        wait[:, :-1] = idle[:, 1:]
        launches[slot] = np.where(best <= wait + 1e-9, options.argmin(axis=1), _WAIT)
        idle = np.minimum(best, wait)
        stay = slot_usd[slot, :, None] + running[0]
        stays[slot] = stay <= idle[region_of] + 1e-9
        cost = np.minimum(stay, idle[region_of])
        finished = max(0, slot - grid.work + 1)
        cost[:, :finished] = idle[:, :finished] = 0.0
        running.appendleft(cost)
    return stays, launches


def _slot_usd(case: Case, grid: Grid, zone: str, mode: Mode) -> list[float]:
    """Return a machine's price in each slot, or infinity where its zone has no capacity."""
    trace, hours = case.market[zone], case.num_nodes * grid.slot_seconds / 3600
    starts = [
        case.start_seconds + slot * grid.slot_seconds for slot in range(grid.work + grid.slack)
    ]
    if mode is Mode.ON_DEMAND:
        return [trace.on_demand_usd_per_hour * hours] * len(starts)
    return [
        trace.spot_usd_per_hour(at) * hours
        if trace.lost_at(at, case.num_nodes) >= at + grid.slot_seconds - 1e-6
        else math.inf
        for at in starts
    ]


def _priced(case: Case, stints: list[Stint]) -> Report:
    compute_usd, cold_start_usd = case.bill(stints)
    moves = [(a, b) for a, b in pairwise(case.market[s.zone].region for s in stints) if a != b]
    preemptions = sum(
        s.mode is Mode.SPOT and not case.market[s.zone].has_capacity(s.to_seconds, case.num_nodes)
        for s in stints[:-1]
    )
    egress = case.checkpoint_gb * sum(egress_usd_per_gb(*move) for move in moves)
    return Report(
        case,
        "optimal",
        stints,
        [],
        compute_usd,
        cold_start_usd,
        0.0,
        egress,
        preemptions,
        len(moves),
    )
