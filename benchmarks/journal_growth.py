"""This module measures how a long job's journal grows, on the virtual clock."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Sequence

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.markets.market import Market
from airflow_skynomad.policy.registry import DEFAULT_POLICY, load_policy
from airflow_skynomad.scheduler.api import drive, submit
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Try
from airflow_skynomad.scheduler.state.journal import dump
from airflow_skynomad.simulation.clock import run_virtually, virtual_now
from airflow_skynomad.simulation.model import Case
from airflow_skynomad.simulation.replay import Replay

DAY = 86400.0


def journal_sizes(market: Market, days: Sequence[int]) -> list[tuple[int, int]]:
    """Return the journal's bytes and the preemptions so far, on each given day of a long job."""
    return run_virtually(_watch(Case(market, days[-1] * DAY, 1.5 * days[-1] * DAY), days))


async def _watch(case: Case, days: Sequence[int]) -> list[tuple[int, int]]:
    replay = Replay(case)
    world = replay.world()
    ticket = await submit(
        world,
        JobId("benchmark", "long", "run", "task"),
        JobSpec(Program(()), case.work_seconds, poll_seconds=case.step_seconds),
        deadline=lambda start: Deadline(start + case.deadline_seconds, "given"),
        attempt=Try(),
    )
    # Loaded here, or the virtual clock would run on while `drive` loads it in a thread.
    policy = load_policy(DEFAULT_POLICY)
    driver, sizes = asyncio.create_task(drive(world, ticket, policy)), []
    for day in days:
        await asyncio.sleep(day * DAY - virtual_now())
        assert replay.journal
        sizes.append((len(dump(replay.journal)), replay.journal.preemptions))
    driver.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await driver
    return sizes
