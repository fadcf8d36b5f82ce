"""This module measures how a policy's processor time grows with the zones and the job's length."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from statistics import median

from airflow_skynomad.markets.synthetic import synthetic_market
from airflow_skynomad.policy.history import Seen, Span, observe
from airflow_skynomad.policy.model import Job, Mode, Offer, Region, Situation, Zone
from airflow_skynomad.policy.registry import load_policy
from airflow_skynomad.simulation.model import Case, Report
from airflow_skynomad.simulation.simulate import simulate

HOUR = 3600
HISTORY_DAYS = 30
SHORT_WORK_HOURS = 30


def decision_ms(name: str) -> float:
    """Return the median milliseconds of one decision over 50 zones with 30 days of history.

    Each sample uses a new market, so that the policy's caches do not help.
    """
    policy = load_policy(name)

    def decide(situation: Situation) -> None:
        policy.probes(situation)
        policy.decide(situation)

    return 1000 * median(_seconds(partial(decide, _idle_job(seed))) for seed in range(7))


def tenfold_ratio(name: str) -> float:
    """Return how many times longer a job of 300 hours takes to simulate than one of 30 hours.

    Times are compared per simulated hour, because the long job waits more and so has more steps.
    """
    market, work = synthetic_market(days=30), SHORT_WORK_HOURS * HOUR
    short = [Case(market, work, 1.5 * work, start_seconds=1.5 * work * n) for n in range(10)]
    long = Case(market, 10 * work, 15 * work)

    def seconds(cases: list[Case]) -> float:
        reports: list[Report] = []
        taken = _seconds(lambda: reports.extend(simulate(case, name) for case in cases))
        played = [each for report in reports for each in report.by_zone or [report]]
        return taken / sum(each.elapsed_seconds for each in played)

    # Time the ten short jobs as one block, so that they meet as much noise as the long one.
    return 10 * median(seconds([long]) / seconds(short) for _ in range(5))


def _idle_job(seed: int) -> Situation:
    """Return an idle job that has observed 50 zones every ten minutes for 30 days."""
    offers, history = [], {}
    for trace in synthetic_market(seed, num_zones=50, days=HISTORY_DAYS).values():
        zone = Zone(Region(trace.cloud, "account", trace.region), trace.name, "gpu")
        offers += [
            Offer(zone, Mode.SPOT, trace.spot_usd_per_hour(0), egress_usd=1.0),
            Offer(zone, Mode.ON_DEMAND, trace.on_demand_usd_per_hour, egress_usd=1.0),
        ]
        spans: tuple[Span, ...] = ()
        for tick, count in enumerate(trace.counts):
            seen = Seen.AVAILABLE if count else Seen.UNAVAILABLE
            spans = observe(spans, seen, tick * trace.tick_seconds / HOUR)
        history[zone] = spans
    now = 24.0 * HISTORY_DAYS
    job = Job(work_hours=now, deadline_hours=1.5 * now, cold_start_hours=0.1, step_hours=1 / 6)
    return Situation(job, now, 0.7 * now, 0.7 * now, None, offers, history)


def _seconds(call: Callable[[], object]) -> float:
    began = time.process_time()
    call()
    return time.process_time() - began
