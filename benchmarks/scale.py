"""Many jobs on one event loop, as in a triggerer: its lag, its memory and its calls."""

from __future__ import annotations

import argparse
import asyncio
import logging
import multiprocessing
import os
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import psutil

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.cli.output import print_table
from airflow_skynomad.clouds.calls import freeze_imports
from airflow_skynomad.markets.synthetic import synthetic_market
from airflow_skynomad.scheduler.api import drive, submit
from airflow_skynomad.scheduler.buckets import real_world
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Ticket, Try
from benchmarks.journal_growth import journal_sizes
from benchmarks.stand_ins import Accounts

SPEC = JobSpec(Program(("train",)), work_seconds=10 * 3600.0)
TICK_SECONDS = 0.01
START_LIMIT_SECONDS = 120.0
MAX_LAG_MS = 100.0
MAX_MB_A_JOB = 1.0
MAX_CALLS_A_MINUTE = 3 * 12 + 6
"""Two AWS regions and a GCP project, each listed every 5 s, and a round of look-ups."""
DAYS = (3, 15, 30)
MAX_JOURNAL_BYTES = 300_000
"""400 observations of each of six zones at 90 bytes, 200 launches at 300, and the rest."""


@dataclass(frozen=True)
class Stretch:
    seconds: float
    lags_ms: list[float]
    calls: Counter[str]
    cpu_seconds: float

    @property
    def p99_ms(self) -> float:
        return sorted(self.lags_ms)[int(0.99 * len(self.lags_ms))]

    @property
    def api_calls(self) -> int:
        return sum(n for kind, n in self.calls.items() if not kind.startswith("bucket"))

    def a_minute(self, count: float) -> float:
        return 60 * count / self.seconds


@dataclass(frozen=True)
class Measured:
    jobs: int
    start: Stretch
    steady: Stretch
    mb_a_job: float

    def rows(self) -> dict[str, str]:
        start, steady, jobs = self.start, self.steady, self.jobs
        reads, writes = (steady.a_minute(steady.calls[f"bucket {k}"]) for k in ("read", "write"))
        return {
            "Start: seconds until all run": f"{start.seconds:.0f}",
            "Start: lag p99, ms": f"{start.p99_ms:.0f}",
            "Start: worst lag, ms": f"{max(start.lags_ms):.0f}",
            "Start: cloud API calls a job": f"{start.api_calls / jobs:.1f}",
            "Steady: lag p99, ms": f"{steady.p99_ms:.0f}",
            "Steady: worst lag, ms": f"{max(steady.lags_ms):.0f}",
            "Steady: cloud API calls a minute": f"{steady.a_minute(steady.api_calls):.0f}",
            "Steady: bucket reads a job a minute": f"{reads / jobs:.1f}",
            "Steady: bucket writes a job a minute": f"{writes / jobs:.1f}",
            "Steady: share of a core": f"{steady.cpu_seconds / steady.seconds:.0%}",
            "Memory a job, MB": f"{self.mb_a_job:.2f}",
        }

    def misses(self) -> list[str]:
        """The targets are for jobs that run. The start is reported apart."""
        steady = self.steady
        checks = {
            "steady lag": steady.p99_ms < MAX_LAG_MS,
            "memory": self.mb_a_job < MAX_MB_A_JOB,
            "cloud API calls": steady.a_minute(steady.api_calls) <= MAX_CALLS_A_MINUTE,
        }
        return [f"{name} with {self.jobs} jobs" for name, is_met in checks.items() if not is_met]


class Triggerer:
    def __init__(self) -> None:
        freeze_imports("both")  # As a trigger does.
        self.accounts = Accounts()

    async def submit(self, job: int) -> Ticket:
        return await submit(
            real_world([self.accounts.connect(job)], lambda key: None),
            JobId("benchmark", "scale", "run", "task", job),
            SPEC,
            deadline=lambda start: Deadline(start + 1.5 * SPEC.work_seconds, "given"),
            attempt=Try(),
        )

    async def drive(self, job: int, ticket: Ticket, delay: float = 0.0) -> None:
        await asyncio.sleep(delay)
        cloud = await asyncio.to_thread(self.accounts.connect, job)
        outcome = await drive(real_world([cloud], lambda key: None), ticket)
        raise RuntimeError(f"A job has ended: {outcome}")

    async def watch(self, until: asyncio.Future[None]) -> Stretch:
        """Lag is how late a timer fires. A stall counts for each tick that it swallowed."""
        calls, cpu = self.accounts.tally.calls.copy(), time.process_time()
        began_at = due = time.monotonic()
        lags = []
        while not until.done():
            await asyncio.sleep(due - time.monotonic())
            while due <= (now := time.monotonic()):
                lags.append(1000 * (now - due))
                due += TICK_SECONDS
        until.result()
        made = self.accounts.tally.calls.copy() - calls
        return Stretch(time.monotonic() - began_at, lags, made, time.process_time() - cpu)

    async def until_running(self, jobs: int) -> None:
        """And until the calls that follow a launch have died down."""
        calls, seen = self.accounts.tally.calls, None
        async with asyncio.timeout(START_LIMIT_SECONDS):
            while self.accounts.running < jobs or calls != seen:
                seen = calls.copy()
                await asyncio.sleep(0.5)


async def _measure(jobs: int, seconds: float) -> Measured:
    triggerer, process = Triggerer(), psutil.Process()
    before = process.memory_info().rss
    tickets = await asyncio.gather(*map(triggerer.submit, range(jobs)))

    async def phase(gap_seconds: float, until: asyncio.Future[None]) -> tuple[Stretch, int]:
        async with asyncio.TaskGroup() as group:
            drivers = [
                group.create_task(triggerer.drive(job, ticket, job * gap_seconds))
                for job, ticket in enumerate(tickets)
            ]
            stretch, rss = await triggerer.watch(until), process.memory_info().rss
            for driver in drivers:
                driver.cancel()
        return stretch, rss

    start, start_rss = await phase(0.0, asyncio.create_task(triggerer.until_running(jobs)))
    # Jobs that poll in step would share listings by luck, so new drivers spread out over a poll.
    steady, rss = await phase(SPEC.poll_seconds / jobs, asyncio.create_task(asyncio.sleep(seconds)))
    return Measured(jobs, start, steady, (max(start_rss, rss) - before) / jobs / 1e6)


def measure(jobs: int, seconds: float) -> Measured:
    with open(os.devnull, "w") as sink:  # The task logs are formatted and written, as in Airflow.
        warnings = logging.StreamHandler()
        warnings.setLevel(logging.WARNING)
        logging.basicConfig(level=logging.INFO, handlers=[logging.StreamHandler(sink), warnings])
        return asyncio.run(_measure(jobs, seconds))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, nargs="+", default=[50, 500])
    parser.add_argument("--seconds", type=float, default=60.0, help="of the steady phase")
    arguments = parser.parse_args()
    results = []
    for jobs in arguments.jobs:
        # A new process for each, so that none inherits another's memory or cached answers.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results.append(pool.submit(measure, jobs, arguments.seconds).result())
    columns = [result.rows() for result in results]
    print_table(
        ["", *(f"{result.jobs} jobs" for result in results)],
        [[name, *(column[name] for column in columns)] for name in columns[0]],
        right=len(results),
    )
    misses = [miss for result in results for miss in result.misses()]
    market = synthetic_market(days=DAYS[-1] + 1, choppiness=4.0)
    print(f"\nThe journal of a long job in {len(market)} choppy zones:")
    for day, (size, preemptions) in zip(DAYS, journal_sizes(market, DAYS), strict=True):
        print(f"  day {day}: {size / 1000:.0f} kB, after {preemptions} preemptions")
        misses += [f"the journal on day {day}"] * (size > MAX_JOURNAL_BYTES)
    print(f"\nLoad average: {os.getloadavg()[0]:.1f}")
    print(f"Missed: {'; '.join(misses)}" if misses else "Every target for the steady phase is met.")
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
