"""Simulates jobs on a trace, using the same scheduling loop as a real job."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import TypeVar

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.policy.model import Policy
from airflow_skynomad.policy.registry import check_policy_name, load_policy
from airflow_skynomad.scheduler.api import cancel, drive, submit
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Result, Try
from airflow_skynomad.simulation.clock import run_virtually
from airflow_skynomad.simulation.model import Case, Report
from airflow_skynomad.simulation.replay import Replay

T = TypeVar("T")
R = TypeVar("R")


ORACLES = ("optimal", "paper-oracle")
"""These policies see the future of the trace, so only the simulator has them."""
SINGLE_ZONE = "up"
"""This policy uses one zone. As in the paper, its result is the mean over the zones."""
GIVE_UP_DEADLINES = 10
"""A simulation is given up after this many deadlines, since a policy could wait for ever."""


def simulate(case: Case, policy: str) -> Report:
    """Simulate one job under the named policy, and return its report."""
    if policy == "optimal":
        from airflow_skynomad.simulation.optimal import optimal

        return replace(optimal(case.known_exactly()), case=case)
    if policy == "paper-oracle":
        from airflow_skynomad.simulation.oracle import paper_oracle

        return replace(run_policy(case, paper_oracle(case)), policy=policy)
    if policy == SINGLE_ZONE and len(case.market) > 1:
        alone = (replace(case, market={zone: trace}) for zone, trace in case.market.items())
        return _mean(case, [simulate(each, policy) for each in alone])
    return replace(run_policy(case, load_policy(policy)), policy=policy)


def check_policy(name: str) -> None:
    """Raise if the policy cannot be loaded, so that a bad name fails before any simulation runs."""
    if name not in ORACLES:
        load_policy(check_policy_name(name, also=ORACLES))


def run_policy(case: Case, policy: Policy) -> Report:
    """Simulate one job under a policy object, which sees only what the job has observed."""
    with quietly():
        return run_virtually(replayed(Replay(case), case, policy))


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Keep the task log's warnings off stderr. They would be dated 1970, and repeat the report."""
    log, sink = logging.getLogger("airflow_skynomad"), logging.NullHandler()
    log.addHandler(sink)
    try:
        yield
    finally:
        log.removeHandler(sink)


def simulate_all(
    cases: Sequence[Case], policy: str, workers: int | None = None
) -> Iterator[Report]:
    """Simulate the cases on every core, and yield their reports in order."""
    check_policy(policy)
    yield from on_every_core(partial(simulate, policy=policy), cases, workers)


def on_every_core(
    call: Callable[[T], R], items: Sequence[T], workers: int | None = None
) -> Iterator[R]:
    workers = min(workers or os.cpu_count() or 1, len(items))
    if workers <= 1:
        yield from map(call, items)
        return
    # Ctrl-C reaches the workers too, and each would print a traceback.
    ignore_interrupts = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), ignore_interrupts)
    try:
        yield from pool.map(call, items, chunksize=2)
    finally:
        pool.shutdown(cancel_futures=True)


def _mean(case: Case, reports: Sequence[Report]) -> Report:
    return Report(
        case,
        reports[0].policy,
        stints=(),
        probes=(),
        compute_usd=fmean(each.compute_usd for each in reports),
        cold_start_usd=fmean(each.cold_start_usd for each in reports),
        probe_usd=fmean(each.probe_usd for each in reports),
        egress_usd=fmean(each.egress_usd for each in reports),
        preemptions=fmean(each.preemptions for each in reports),
        migrations=fmean(each.migrations for each in reports),
        is_finished=all(each.is_finished for each in reports),
        by_zone=reports,
    )


def spec_of(case: Case) -> JobSpec:
    """Return the `JobSpec` that an operator would submit for the case."""
    return JobSpec(
        Program(()),
        work_seconds=case.told_work_seconds,
        cold_start_seconds=case.cold_start_seconds,
        checkpoint_gb=case.checkpoint_gb,
        probe_seconds=case.probe_seconds,
        poll_seconds=case.step_seconds,
        num_nodes=case.num_nodes,
        work_error=case.work_error,
        checkpoint_interval_seconds=case.checkpoint_interval_seconds,
    )


async def replayed(replay: Replay, case: Case, policy: Policy) -> Report:
    """Drive the job to its end and return its report. Call this on a virtual clock."""
    world = replay.world()
    ticket = await submit(
        world,
        JobId("simulation", case.scenario, "run", "task"),
        spec_of(case),
        deadline=lambda _: Deadline(case.start_seconds + case.deadline_seconds, "given"),
        attempt=Try(),
    )
    journal = replay.journal
    assert journal
    journal.history = replay.past()
    try:
        # The loop learns of a finish only at its next step, which may be long beside a tiny job.
        async with asyncio.timeout(GIVE_UP_DEADLINES * case.window_seconds + case.step_seconds):
            await drive(
                world,
                ticket,
                policy,
                before_step=replay.skip_ahead if case.stride_seconds else None,
            )
    except TimeoutError:
        await cancel(world, ticket, "it was far past its deadline")
    assert journal.verdict
    return Report(
        case,
        type(policy).__name__,
        replay.stints(),
        replay.probes,
        # The ledger reads prices once a step, and the trace knows them to the second.
        *case.bill(replay.stints()),
        probe_usd=journal.ledger.probe_usd,
        egress_usd=journal.ledger.egress_usd,
        preemptions=journal.preemptions,
        migrations=journal.migrations,
        is_finished=journal.verdict.result is Result.SUCCEEDED,
    )
