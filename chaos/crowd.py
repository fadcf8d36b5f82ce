"""Run seeded groups of jobs that share one quota, with and without the queue for that quota."""

from __future__ import annotations

import argparse
import asyncio
import logging
import sys
from collections import Counter
from dataclasses import dataclass, replace
from random import Random

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.checkpoints.store import Versioned
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.policy.registry import DEFAULT_POLICY, load_policy
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Outcome, Result, Ticket, Try
from airflow_skynomad.scheduler.world import Notes, World
from airflow_skynomad.simulation.clock import run_virtually
from chaos.cloud import HOUR, OUTPUT_URL, Market, SimulatedCloud
from chaos.driver import Driver, Killed
from chaos.faults import FAILOVER_SECONDS, Faults
from chaos.machine import Machine, Workload

JOBS = 8
POLL_SECONDS = 60.0
QUOTAS = {("west", Mode.SPOT): 2, ("west", Mode.ON_DEMAND): 1}


def run_crowd(seed: int, *, has_line: bool = True) -> Counter[str]:
    """Run one group of jobs, with the quota queue if `has_line`, and return its counts.

    They are the jobs that were `late`, `failed` or `lost` work, the machines `leaked`, and the cost
    in `cents`.
    """
    return run_virtually(_Crowd(seed, has_line).play())


@dataclass(frozen=True)
class _WithoutLines:
    """This wrapper turns the quota queue off by failing every read of its notes."""

    notes: Notes

    async def read_note(self, key: str) -> Versioned | None:
        if key.startswith("notes/quotas/"):
            raise ConnectionError
        return await self.notes.read_note(key)

    async def swap_note(self, key: str, data: bytes, version: str | None) -> str:
        return await self.notes.swap_note(key, data, version)


class _Crowd:
    def __init__(self, seed: int, has_line: bool) -> None:
        self._random, self._has_line = Random(seed), has_line
        markets = [self._market("west-a", 1.0), self._market("west-b", 1.5)]
        self._cloud = SimulatedCloud(markets, Workload())
        self._cloud.quotas = QUOTAS

    def _market(self, name: str, price: float) -> Market:
        up, at = [], 0.0
        while at < 48:
            up.append((at, at := at + self._random.expovariate(1 / 5)))
            at += self._random.expovariate(2)
        return Market(name, price, 4.0, up)

    async def play(self) -> Counter[str]:
        jobs = [self._job(index, Random(self._random.random())) for index in range(JOBS)]
        found = sum(await asyncio.gather(*jobs), Counter[str]())
        return found + Counter(leaked=len(self._cloud.alive))

    async def _job(self, index: int, random: Random) -> Counter[str]:
        job, work = JobId("chaos", "dag", "run", "task", index), random.randrange(1800, 9000, 60)
        slack = random.uniform(*random.choice([(0.5, 1.5), (4, 10)])) * HOUR
        self._cloud.workloads[job.key] = Workload(work, saves_when_asked=random.random() < 0.7)
        await asyncio.sleep(random.uniform(0, 2 * HOUR))
        worker = Driver(f"worker{index}", self._cloud, Faults(Random(0), -1, 0), lambda: None)
        ticket = await api.submit(
            worker.world,
            job,
            JobSpec(Program(("job",)), work, poll_seconds=POLL_SECONDS, output_url=OUTPUT_URL),
            deadline=lambda start: Deadline(start + work + slack, "the scenario"),
            attempt=Try(),
        )
        faults = Faults(random, self._cloud.timing.allowance_seconds, POLL_SECONDS)
        outcome = await self._drive(ticket, faults)
        machines = [each for each in self._cloud.workers if each.request.job.key == job.key]
        return Counter(
            late=not outcome.summary["deadline_met"],
            failed=outcome.result is not Result.SUCCEEDED,
            lost=_has_lost_work(machines),
            cents=round(100 * float(outcome.summary["cost_usd"] or 0)),
        )

    async def _drive(self, ticket: Ticket, faults: Faults) -> Outcome:
        loop, policy = asyncio.get_running_loop(), load_policy(DEFAULT_POLICY)
        ended: asyncio.Future[Outcome] = loop.create_future()
        tasks: list[asyncio.Task[None]] = []

        async def live() -> None:
            driver = Driver(f"{ticket.job}-{len(tasks)}", self._cloud, faults, fail_over)
            try:
                outcome = await api.drive(self._world(driver), ticket, policy)
            except Killed:
                fail_over()
            except Exception as error:
                ended.set_exception(error)
            else:
                if outcome and not ended.done():
                    ended.set_result(outcome)

        def start() -> None:
            tasks.append(asyncio.create_task(live()))

        def fail_over() -> None:
            loop.call_later(FAILOVER_SECONDS, start)

        start()
        return await ended

    def _world(self, driver: Driver) -> World:
        world = driver.world
        assert world.notes
        return world if self._has_line else replace(world, notes=_WithoutLines(world.notes))


def _has_lost_work(machines: list[Machine]) -> bool:
    saved = 0.0
    for machine in machines:
        if machine.restored_seconds is not None and machine.restored_seconds < saved:
            return True
        saved = max([saved, *(each.work_seconds for each in machine.published)])
    return False


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m chaos.crowd", description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    runs, is_broken = parser.parse_args().runs, False
    logging.disable()
    for has_line in (False, True):
        found = sum((run_crowd(seed, has_line=has_line) for seed in range(runs)), Counter[str]())
        counts = ", ".join(f"{found[name]} {name}" for name in ("late", "failed", "leaked", "lost"))
        print(
            f"{'With' if has_line else 'Without'} the line: {runs * JOBS} jobs, {counts}, "
            f"${found['cents'] / 100 / runs / JOBS:.2f} a job"
        )
        is_broken |= bool(found["leaked"] or found["lost"])
    return int(is_broken)


if __name__ == "__main__":
    sys.exit(main())
