"""This module runs one seeded job under a simulated Airflow, with its failovers and retries."""

from __future__ import annotations

import asyncio
import contextlib
import math
import sys
from collections.abc import Awaitable, Callable
from dataclasses import replace
from random import Random

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.checkpoints.parallel import sequentially
from airflow_skynomad.policy.registry import load_policy
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Outcome, Result, Ticket, Try
from airflow_skynomad.simulation.clock import run_virtually
from chaos.cloud import HOUR, INPUT_URL, OUTPUT_URL, Market, SimulatedCloud
from chaos.driver import Driver, Killed
from chaos.faults import FAILOVER_SECONDS, Fault, Faults
from chaos.judge import Findings, Judge
from chaos.machine import Workload

JOB = JobId("chaos", "dag", "run", "task")
RETRIES = 3
GIVE_UP_SECONDS = 40 * HOUR
ORDINARY_SEEDS = range(2, sys.maxsize, 5)
MANY_FILES_SEEDS = range(3, sys.maxsize, 10)
"""These jobs write enough outputs for their manifests to have layers."""
MANY_OUTPUTS_SECONDS, FEW_OUTPUTS_SECONDS = 25.0, 900.0


def run_seed(seed: int) -> Findings:
    """Run the job that this seed generates, and return what the judge found."""
    with sequentially():
        return run_virtually(Scenario(seed).play())


class Scenario:
    """A scenario is the job, the markets and the faults that one seed generates."""

    def __init__(self, seed: int) -> None:
        self._seed, random = seed, Random(seed)
        workload = Workload(
            seconds=random.randrange(2400, 5400, 60),
            save_every=random.choice([120, 300, 300, 900, math.inf]),
            saves_when_asked=random.random() < 0.7,
            follows_requests=random.random() < 0.2,
            reports_fraction=random.random() < 0.5,
            exit_code=int(random.random() < 0.03),
            boot_seconds=random.choice([60, 120, 240]),
            transfer_seconds=random.choice([5, 20]),
            checkpoint_bytes=5000,
            output_every=MANY_OUTPUTS_SECONDS if seed in MANY_FILES_SEEDS else FEW_OUTPUTS_SECONDS,
            prints=True,
            is_clean=lambda work_seconds: Random(work_seconds + seed).random() < 0.7,
        )
        if random.random() < 0.1:  # It never saves.
            workload.save_every, workload.saves_when_asked = math.inf, False
            workload.follows_requests = False
        names = random.sample(["west-a", "west-b", "east-a", "north-a"], random.randint(1, 4))
        markets = [replace(_market(name, random), free_seconds=seed % 2 * HOUR) for name in names]
        most_slack_share = 0.7
        if is_ordinary := seed in ORDINARY_SEEDS:
            markets, most_slack_share = _make_ordinary(workload, markets, Random(f"{seed} job"))
        if seed % 4 == 1:
            markets = [_with_capacity(each, Random(f"{seed} {each.name}")) for each in markets]
        self.cloud = SimulatedCloud(markets, workload)
        self.cloud.data.put("data", b"input")
        self.spec = JobSpec(
            Program(("job",)),
            # The estimate covers the last upload too, since the deadline does.
            work_seconds=workload.seconds + 2 * workload.transfer_seconds,
            cold_start_seconds=workload.boot_seconds + workload.transfer_seconds + 30,
            policy=random.choice(["forecast", "paper"]),
            probe_seconds=1800,
            poll_seconds=random.choice([30, 60, 60]),
            output_url=OUTPUT_URL,
            inputs={"data": INPUT_URL} if random.random() < 0.3 else {},
            secrets={"TOKEN": "key"} if random.random() < 0.3 else {},
            stall_seconds=random.choice([None, 300, 2400]),
            num_nodes=random.choice([1, 1, 1, 2, 3]),
            work_error=random.choice([0.0, 0.15, 0.15, 0.3]),
        )
        if is_ordinary:
            is_told = workload.save_every < math.inf and seed % 3 == 0
            told = workload.save_every if is_told else None
            self.spec = replace(self.spec, policy="forecast", checkpoint_interval_seconds=told)
        allowance = self.cloud.timing.allowance_seconds
        slack_seconds = 1800 + random.uniform(0, most_slack_share) * workload.seconds
        self.deadline = self.spec.work_seconds + slack_seconds
        self.faults = Faults(random, random.choice([allowance, math.inf]), self.spec.poll_seconds)
        self._drivers: list[Driver] = []
        self._tasks: list[asyncio.Task[None]] = []

    def _harshen(self) -> None:
        """Draw the faults that last for the whole job."""
        faults, cloud, random = self.faults, self.cloud, self.faults.random
        if faults.strikes(Fault.SLOW_REFUSAL, 0.6, 0.0):
            cloud.refusal_seconds = random.choice([5, 20])
        markets = list(cloud.markets.values())
        scarce = random.sample(markets, random.randint(1, len(markets)))
        rounds_seconds = min(2, len(scarce)) * cloud.refusal_seconds
        if faults.strikes(
            Fault.SOLD_OUT, 0.6, rounds_seconds if len(scarce) < len(markets) else math.inf
        ):
            for market in scarce:
                market.sells_out = True
        # The judge decides later whether this overrun is within the guarantee.
        if faults.strikes(Fault.LONG_JOB, 0.7, 0.0):
            error = self.spec.work_error * random.choice([1, random.random(), 2 * random.random()])
            self.spec = replace(self.spec, work_seconds=self.spec.work_seconds / (1 + error))

    async def play(self) -> Findings:
        self._harshen()
        judge = Judge(self._seed, JOB.key, self.cloud, self.faults, self.deadline, self._drivers)
        watching = asyncio.create_task(judge.watch())
        outcome = None
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(GIVE_UP_SECONDS):
                outcome = await self._tries(judge)
        await judge.conclude(outcome, self.spec)
        watching.cancel()
        for task in (watching, *self._tasks):
            if task.done():
                task.result()  # An error in the product, or in the judge, is a finding too.
        return judge.findings

    async def _tries(self, judge: Judge) -> Outcome | None:
        for number in range(1, RETRIES + 2):
            ticket = await self._submit(number)
            outcome = await self._deferred(ticket, judge)
            is_final = self.cloud.workload.exit_code or self.faults.random.random() < 0.3
            if outcome is None or outcome.result is Result.SUCCEEDED:
                break
            if is_final and (outcome.result is Result.CANCELLED or "code" in outcome.message):
                break
        return outcome

    async def _submit(self, number: int) -> Ticket:
        # The worker gets no faults, since one would only fail the try before it had spent anything.
        worker = Driver(f"worker{number}", self.cloud, Faults(Random(0), -1, 0), lambda: None)
        return await api.submit(
            worker.world,
            JOB,
            self.spec,
            deadline=lambda start: Deadline(self.deadline, "the scenario"),
            attempt=Try(number, RETRIES),
        )

    async def _deferred(self, ticket: Ticket, judge: Judge) -> Outcome | None:
        faults, loop = self.faults, asyncio.get_running_loop()
        ended: asyncio.Future[Outcome | None] = loop.create_future()

        async def drive(driver: Driver) -> None:
            outcome = await api.drive(driver.world, ticket, load_policy(self.spec.policy))
            if outcome and not ended.done():
                ended.set_result(outcome)

        def start() -> None:
            if not ended.done():
                self._start(drive, fail_over)

        def fail_over() -> None:
            loop.call_later(FAILOVER_SECONDS, start)

        def cancel() -> None:
            if not ended.done():
                self._start(lambda d: api.cancel(d.world, ticket, "cancelled"), lambda: None)

        def desert() -> None:
            if not ended.done():
                judge.is_deserted = True
                if faults.random.random() < 0.5:
                    self.cloud.workload.seconds = math.inf  # Only the hard limit can end it now.
                for driver in self._drivers:
                    driver.is_dead = True
                ended.set_result(None)

        start()
        for fault, chance, delay, act in [
            (Fault.TWIN, 0.4, 0.0, start),
            (Fault.CANCEL, 0.3, math.inf, cancel),
            (Fault.DESERTION, 0.15, math.inf, desert),
        ]:
            if faults.strikes(fault, chance, delay):
                loop.call_later(faults.random.uniform(0, self.spec.work_seconds), act)
        return await ended

    def _start(
        self, verb: Callable[[Driver], Awaitable[None]], replace: Callable[[], None]
    ) -> None:
        driver = Driver(f"driver{len(self._drivers)}", self.cloud, self.faults, replace)
        self._drivers.append(driver)

        async def live() -> None:
            try:
                await verb(driver)
            except Killed:
                replace()
            finally:
                driver.is_dead = True

        self._tasks.append(asyncio.create_task(live()))


def _make_ordinary(
    workload: Workload, markets: list[Market], random: Random
) -> tuple[list[Market], float]:
    """Turn the workload into an unadapted script that runs long enough for waste to show.

    Return its markets, and the most slack that it may get as a share of its work.
    """
    workload.seconds = random.randrange(2 * 3600, 5 * 3600, 60)
    workload.save_every = random.choice([600, 1200, 1800, 3600, math.inf])
    workload.saves_when_asked = random.random() < 0.5
    workload.follows_requests = workload.reports_fraction = False
    match random.choice(["calm", "futile", "mixed"]):
        case "calm":  # Nothing is preempted, so any change of machine is the job's own doing.
            return [replace(market, up=((0, math.inf),)) for market in markets], 0.3
        case "futile":  # Every spot machine is lost before its first save.
            hours = random.uniform(0.6, 1) * min(workload.save_every, HOUR) / HOUR
            up = [(start, start + hours) for start in (n * (hours + 0.1) for n in range(200))]
            return [replace(market, up=up) for market in markets], 1.5
    return markets, 0.7


def _with_capacity(market: Market, random: Random) -> Market:
    return replace(
        market,
        reserved_hours=random.choice([0, 0, 0, 0, random.uniform(0.2, 1.5), math.inf]),
        flex_start=random.choice([None, random.uniform(0.5, 2), random.uniform(2, 6)]),
        queue_seconds=random.choice([random.uniform(1, 300), random.uniform(0, HOUR), 9 * HOUR]),
    )


def _market(name: str, random: Random) -> Market:
    up, at = [], random.choice([0.0, 0.0, random.expovariate(2)])
    while at < 12:
        up.append((at, at := at + random.expovariate(random.choice([1, 4]))))
        at += random.expovariate(random.choice([1, 6]))
    return Market(name, random.uniform(1, 4), random.uniform(8, 10), up)
