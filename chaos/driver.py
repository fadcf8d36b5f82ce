"""This module gives a simulated triggerer its view of the cloud, in which any call can fail."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar, cast

from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.clouds.interface import Cause, JobTag, MachineGroup, Quote, Refused, Request
from airflow_skynomad.policy.model import Mode, Region
from airflow_skynomad.scheduler.storage.buckets import Buckets
from airflow_skynomad.scheduler.world import Fleet, World
from airflow_skynomad.simulation.clock import virtual_now
from chaos.cloud import SimulatedCloud
from chaos.faults import FAILOVER_SECONDS, TIMEOUT_SECONDS, Fault, Faults

T = TypeVar("T")

# Reads rarely get a fault, because most come from a quiet job and would test little.
CHANCES = {"launch": 0.04, "terminate": 0.06, "copy_from": 0.05, "delete": 0.03, "put": 0.05}
CHANCES |= {"swap": 0.03, "journal": 0.002}
QUIET_CHANCE = 0.0003


class Killed(BaseException):
    """This exception ends a simulated triggerer, whose later calls then have no effect."""


class Driver:
    """A driver is one simulated triggerer: a `Cloud` that injects faults, and a `World` on it."""

    def __init__(
        self, name: str, cloud: SimulatedCloud, faults: Faults, on_stall: Callable[[], None]
    ) -> None:
        self.regions, self.timing = cloud.regions, cloud.timing
        self.egress_usd_per_gb, self.locate = cloud.egress_usd_per_gb, cloud.locate
        self.is_dead, self.stalled_until = False, 0.0
        self._cloud, self._faults, self._on_stall = cloud, faults, on_stall
        self._stores = {r: cast(Store, _Bucket(self, cloud.store(r), r)) for r in cloud.regions}
        fleet, ids, skew = Fleet([self]), itertools.count(), faults.skew(name)
        buckets = Buckets(fleet, self._offload, lambda key: "secret")
        self.world = World(
            fleet,
            buckets,
            buckets,
            lambda: virtual_now() + skew,
            lambda: f"{name}-{next(ids)}",
            buckets,
            buckets,
            logs=buckets,
        )

    async def quotes(self, job: JobTag) -> Sequence[Quote]:
        return await self._call("quotes", None, lambda: self._cloud.quotes(job))

    async def launch(self, request: Request) -> None:
        region = request.zone.region
        if request.mode is Mode.ON_DEMAND:
            self._faults.may_begin_outage(region, 0.1)
            if self._faults.is_down(Fault.REFUSAL, region):
                raise Refused(Cause.NO_CAPACITY, f"no on-demand capacity in {region.name}")
        await self._call("launch", region, lambda: self._cloud.launch(request))

    async def machines(self, job: JobTag, region: Region) -> Sequence[MachineGroup]:
        groups = await self._call("machines", region, lambda: self._cloud.machines(job, region))
        age = self._faults.random.uniform(0, self.timing.call_seconds)
        past = self._cloud.listing(job, region, virtual_now() - age)
        if past != groups and self._faults.strikes(Fault.STALE, 0.2, 0.0):
            return past
        return groups

    async def terminate(self, region: Region, token: str) -> None:
        await self._call("terminate", region, lambda: self._cloud.terminate(region, token))

    def store(self, region: Region) -> Store:
        return self._stores[region]

    def open(self, url: str) -> Store | None:
        store = self._cloud.open(url)
        return cast(Store, _Bucket(self, store, None)) if store else None

    async def _call(self, name: str, region: Region | None, call: Callable[[], Awaitable[T]]) -> T:
        try:
            self.before(name, region, Fault.REGION_DOWN)
            await self._wake()
            answer = await call()
            self.after(name)
        except TimeoutError:
            await asyncio.sleep(TIMEOUT_SECONDS)
            raise
        await self._wake()
        return answer

    async def _offload(self, call: Callable[[], T]) -> T:
        await self._wake()
        try:
            return call()
        finally:
            await self._wake()

    async def _wake(self) -> None:
        if self.stalled_until > virtual_now():
            await asyncio.sleep(self.stalled_until - virtual_now())
        if self.is_dead:
            raise Killed

    def before(self, name: str, region: Region | None, outage: Fault) -> None:
        """Inject the faults that can strike before a call takes effect."""
        faults = self._faults
        if self.is_dead:
            raise Killed
        if faults.random.random() < 4 * CHANCES.get(name, QUIET_CHANCE):
            self._mishap(f"before {name}")
            if region:
                faults.may_begin_outage(region, 0.25)
            if faults.strikes(Fault.THROTTLE, 0.25, 2 * faults.poll_seconds, name):
                raise Refused(Cause.THROTTLED, "slow down") if name == "launch" else OSError(503)
        if region and faults.is_down(outage, region):
            raise ConnectionError(f"{region.name} is down")

    def after(self, name: str) -> None:
        """Inject the faults that can strike after a call has taken effect."""
        faults = self._faults
        if faults.random.random() < 4 * CHANCES.get(name, QUIET_CHANCE):
            self._mishap(f"after {name}")
            if faults.strikes(Fault.TIMEOUT, 0.4, TIMEOUT_SECONDS + faults.poll_seconds, name):
                raise TimeoutError

    def _mishap(self, where: str) -> None:
        faults = self._faults
        if faults.strikes(Fault.DEATH, 0.2, faults.takeover_seconds, where):
            self.is_dead = True
            raise Killed
        seconds = faults.duration(1800)
        if faults.strikes(Fault.STALL, 0.15, min(seconds, faults.takeover_seconds), where):
            self.stalled_until = virtual_now() + seconds
            if seconds > FAILOVER_SECONDS:
                self._on_stall()


class _Bucket:
    def __init__(self, driver: Driver, store: Store, region: Region | None) -> None:
        self.url = store.url
        self._driver, self._store, self._region = driver, store, region

    def __getattr__(self, method: str) -> Callable[..., Any]:
        real = getattr(self._store, method)

        def call(*arguments: Any) -> Any:
            is_journal = method == "swap" and arguments[0].endswith("/journal.json")
            name = "journal" if is_journal else method
            self._driver.before(name, self._region, Fault.BUCKET_DOWN)
            answer = real(*arguments)
            self._driver.after(name)
            return answer

        setattr(self, method, call)
        return call
