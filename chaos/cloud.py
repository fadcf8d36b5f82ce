"""This simulated cloud runs on the virtual clock, and keeps its buckets in memory."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NoReturn

from airflow_skynomad.checkpoints.memory import MemoryStore
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.clouds.interface import (
    QUEUE_SECONDS,
    Cause,
    JobTag,
    MachineGroup,
    Quote,
    Refused,
    Request,
    State,
    Timing,
)
from airflow_skynomad.policy.model import Capacity, Mode, Region, Zone
from airflow_skynomad.simulation.clock import virtual_now
from chaos.machine import NOTICE_SECONDS, Machine, Workload

HOUR = 3600.0
OUTPUT_URL = "memory://output"
INPUT_URL = "memory://input"
QUOTA_LAG_SECONDS = 120.0
"""For how long a machine that has ended still counts against the quota."""


@dataclass
class Market:
    """A market is one simulated zone, named like `west-a`, with its prices and capacity.

    `up` lists the (start, end) hours in which it has spot capacity.
    """

    name: str
    spot: float = 1.0
    on_demand: float = 10.0
    up: Sequence[tuple[float, float]] = ((0, math.inf),)
    machines: int | None = None
    """The most spot machines that it has at once. None means no limit."""
    sells_out: bool = False
    """Whether it also refuses on-demand while it has no spot capacity."""
    free_seconds: float = 0.0
    """A spot machine that is preempted within this time of its launch is not billed."""
    machine_type: str = "gpu"
    reserved_hours: float = 0.0
    """The hour at which the account's reservation there ends, and its machines are killed."""
    flex_start: float | None = None
    """The hourly price of flex-start, or None if the zone does not sell it."""
    queue_seconds: float = 0.0

    @property
    def capacities(self) -> Iterator[tuple[float, Capacity]]:
        if self.reserved_hours == math.inf:
            yield 0.0, Capacity("reservation", "ours", free=8)
        elif self.reserved_hours:
            yield 0.0, Capacity("block", "ours", self.reserved_hours * HOUR, free=8)
        if self.flex_start:
            yield self.flex_start, Capacity("flex-start")

    @property
    def zone(self) -> Zone:
        return Zone(Region("sim", "account", self.name.split("-")[0]), self.name, self.machine_type)

    def lost_at(self, now: float) -> float:
        """Return when spot capacity next ends, or `now` if there is none."""
        return next((end * HOUR for start, end in self.up if start <= now / HOUR < end), now)


def _ended(token: str, machine: Machine) -> MachineGroup:
    taken = machine.request.num_nodes * (machine.state is State.PREEMPTED)
    return MachineGroup(token, machine.state, machine.ended_at, preempted_nodes=taken)


class SimulatedCloud:
    """This cloud launches simulated machines in the given markets, and has no faults of its own."""

    def __init__(self, markets: Sequence[Market], workload: Workload) -> None:
        self.workload, self.timing = workload, Timing()
        self.markets = {market.zone: market for market in markets}
        self.regions = list(dict.fromkeys(zone.region for zone in self.markets))
        self.stores = {region: MemoryStore(f"memory://{region.name}") for region in self.regions}
        self.output, self.data = MemoryStore(OUTPUT_URL), MemoryStore(INPUT_URL)
        self.by_token: dict[str, Machine] = {}
        self.workloads: dict[str, Workload] = {}
        """The workloads of the jobs that do not run the default `workload`, by job key."""
        self.quotas: dict[tuple[str, Mode], int] = {}
        """The most machines allowed, by region name and mode. A missing entry means no limit."""
        self.refusal_seconds = 0.0
        self.on_launch: Callable[[Machine], None] = lambda machine: None
        self._quotes = [
            Quote(market.zone, mode, price, free_seconds=market.free_seconds * (mode is Mode.SPOT))
            for market in markets
            for mode, price in [(Mode.SPOT, market.spot), (Mode.ON_DEMAND, market.on_demand)]
        ] + [
            Quote(market.zone, Mode.ON_DEMAND, price, capacity=capacity)
            for market in markets
            for price, capacity in market.capacities
        ]

    @property
    def workers(self) -> list[Machine]:
        """Return the machines other than probes, in the order in which they joined their job."""
        found = [machine for machine in self.by_token.values() if machine.request.boot]
        return sorted(found, key=lambda machine: machine.joined_at)

    @property
    def alive(self) -> list[Machine]:
        return [machine for machine in self.by_token.values() if machine.state is State.ALIVE]

    async def quotes(self, job: JobTag) -> Sequence[Quote]:
        return self._quotes

    async def launch(self, request: Request) -> None:
        if request.token in self.by_token:
            return
        self._check_room(request)
        workload = self.workloads.get(request.job.key, self.workload)
        machine = Machine(request, workload, self.stores[request.zone.region])
        market = self.markets[request.zone]
        loop = asyncio.get_running_loop()
        if request.capacity and request.capacity.queues:
            machine.queue_seconds = market.queue_seconds
            if market.queue_seconds > QUEUE_SECONDS:
                loop.call_later(QUEUE_SECONDS, machine.end, State.ENDED)
        elif request.capacity:
            if market.reserved_hours * HOUR <= virtual_now():
                await self._refuse()
            if market.reserved_hours < math.inf:
                loop.call_at(market.reserved_hours * HOUR, machine.end, State.PREEMPTED)
        elif request.mode is Mode.SPOT:
            machine.preempted_at = market.lost_at(virtual_now())
            if machine.preempted_at <= virtual_now() + NOTICE_SECONDS:
                await self._refuse()
            if machine.preempted_at < math.inf:
                loop.call_at(machine.preempted_at, machine.end, State.PREEMPTED)
        elif market.sells_out and market.lost_at(virtual_now()) <= virtual_now():
            await self._refuse()
        self.by_token[request.token] = machine
        self.on_launch(machine)
        machine.power_on()

    async def _refuse(self) -> NoReturn:
        if self.refusal_seconds:
            await asyncio.sleep(self.refusal_seconds)
        raise Refused(Cause.NO_CAPACITY, "no capacity")

    def _check_room(self, request: Request) -> None:
        zone, mode = request.zone, request.mode
        if (limit := self.quotas.get((zone.region.name, mode))) is not None:
            used = sum(
                each.request.num_nodes
                for each in self.by_token.values()
                if (each.request.zone.region, each.request.mode) == (zone.region, mode)
                if each.ended_at is None or virtual_now() < each.ended_at + QUOTA_LAG_SECONDS
            )
            if used + request.num_nodes > limit:
                raise Refused(Cause.QUOTA, f"{zone.name}: the {mode.label} quota is {limit}")
        if mode is Mode.SPOT and (most := self.markets[zone].machines) is not None:
            there = [
                m.request for m in self.alive if (m.request.zone, m.request.mode) == (zone, mode)
            ]
            if sum(each.num_nodes for each in [*there, request]) > most:
                raise Refused(Cause.NO_CAPACITY, "no capacity")

    async def machines(self, job: JobTag, region: Region) -> Sequence[MachineGroup]:
        return self.listing(job, region, virtual_now())

    def listing(self, job: JobTag, region: Region, at: float) -> list[MachineGroup]:
        """Return the job's machines in a region as they were at the time `at`."""
        return [
            _ended(token, machine)
            if machine.ended_at is not None and machine.ended_at <= at
            else MachineGroup(
                token, State.ALIVE, is_queued=at < machine.launched_at + machine.queue_seconds
            )
            for token, machine in self.by_token.items()
            if machine.request.zone.region == region and machine.request.job.key == job.key
            if machine.launched_at <= at
        ]

    async def terminate(self, region: Region, token: str) -> None:
        if token in self.by_token:
            self.by_token[token].end(State.ENDED)

    def egress_usd_per_gb(self, source: Region, target: Region) -> float:
        return 0.0 if source == target else 0.02

    def store(self, region: Region) -> Store:
        return self.stores[region]

    def open(self, url: str) -> Store | None:
        return {OUTPUT_URL: self.output, INPUT_URL: self.data}.get(url)

    def locate(self, url: str) -> Region:
        return self.regions[0]
