"""Simulate a batch of 200 hours that is due in 12, with its shards sharing the H100 traces."""

from __future__ import annotations

import argparse
import math
import random
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from airflow_skynomad.cli.output import print_table
from airflow_skynomad.markets.market import Market
from airflow_skynomad.markets.traces import load_trace
from airflow_skynomad.simulation.batch import cheapest_hours_usd, choose, simulate_batch
from airflow_skynomad.simulation.model import Case
from airflow_skynomad.simulation.simulate import on_every_core
from airflow_skynomad.work_error import DEFAULT_WORK_ERROR

HOUR = 3600.0
WORK_HOURS, WINDOW_HOURS, FILES, STARTS = 200, 12, 2400, 20
GANG = 16
AIM = 1.25


class Run(NamedTuple):
    """A run is the shard count, the cost and the lateness of one simulated batch."""

    shards: int
    usd: float
    is_late: bool


def shared_market(traces: Path) -> Market:
    """Return the H100 market with 16 machines where a gang of 16 launched, and otherwise 0 or 1."""
    single, gang = (load_trace(traces / name) for name in ("gcp-h100", "gcp-h100-gang16"))

    def counts(zone: str) -> tuple[int, ...]:
        ticks = zip(single[zone].counts, gang[zone].counts, strict=True)
        return tuple(GANG if all_of_them else some for some, all_of_them in ticks)

    return {zone: replace(trace, counts=counts(zone)) for zone, trace in single.items()}


def cases(market: Market, offset: float = 0.0) -> list[Case]:
    """Return batches spread evenly over the trace, with real lengths within 15% of the estimate."""
    draws = random.Random(0)
    step = (min(zone.length_seconds for zone in market.values()) - WINDOW_HOURS * HOUR) / STARTS
    return [
        Case(
            market,
            WORK_HOURS * HOUR,
            WINDOW_HOURS * HOUR,
            start_seconds=round((number + offset) * step),
            cold_start_seconds=600.0,
            actual_work_seconds=WORK_HOURS * HOUR * draws.uniform(0.85, 1.15),
            work_error=DEFAULT_WORK_ERROR,
            refusal_seconds=20.0,
            poll_seconds=120.0,
        )
        for number in range(STARTS)
    ]


def fewest_that_fit(case: Case) -> int:
    """Return the fewest shards that end in time on on-demand, even with the largest overrun."""
    room_seconds = case.deadline_seconds - case.cold_start_seconds
    return math.ceil(case.work_seconds * (1 + case.work_error) / room_seconds)


def run(job: tuple[Case, int | None]) -> Run:
    case, count = job
    count = count or choose(case, FILES, {}).count
    report = simulate_batch(case, FILES, count)
    return Run(count, report.cost_usd, not report.deadline_met)


def batch_targets(
    traces: Path, fixed: tuple[int, ...] = (), offset: float = 0.0
) -> Iterator[tuple[bool, str]]:
    """Print the comparison, and yield whether each target is met."""
    batches = cases(shared_market(traces), offset)
    least_usd = fmean(map(cheapest_hours_usd, batches))
    price = min(zone.on_demand_usd_per_hour for zone in batches[0].market.values())
    fewest = fewest_that_fit(batches[0])
    on_demand_usd = fmean(
        price * (c.needed_seconds + fewest * c.cold_start_seconds) / HOUR for c in batches
    )
    counts = {"chosen": None, "fewest that fit": fewest} | {f"{n} shards": n for n in fixed}
    runs = {name: list(on_every_core(run, [(c, n) for c in batches])) for name, n in counts.items()}
    rows = [
        [
            name,
            f"{fmean(run.shards for run in each):.1f}",
            f"{(usd := fmean(run.usd for run in each)):,.0f}",
            f"{usd / on_demand_usd:.3f}",
            f"{usd / least_usd:.3f}",
            str(sum(run.is_late for run in each)),
        ]
        for name, each in runs.items()
    ]
    print(f"A batch of {WORK_HOURS} h due in {WINDOW_HOURS} h, from {STARTS} starts:")
    print_table(["split", "shards", "$", "/on-demand", "/cheapest hours", "late"], rows, right=5)
    chosen, fixed_usd = (
        fmean(r.usd for r in runs["chosen"]),
        fmean(r.usd for r in runs["fewest that fit"]),
    )
    print(f"The aim is {AIM} times the cheapest hours, which cost ${least_usd:,.0f}.\n", flush=True)
    late = sum(each.is_late for each in runs["chosen"])
    yield not late, f"batch: {late} of {STARTS} late"
    yield chosen < fixed_usd, f"batch: {chosen / fixed_usd:.3f} x the fewest shards that fit"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", type=Path, help="the folder that has gcp-h100/")
    parser.add_argument("--shards", type=int, nargs="*", default=[], help="more fixed counts")
    parser.add_argument("--offset", type=float, default=0.0, help="shifts the starts, from 0 to 1")
    given = parser.parse_args()
    for is_met, text in batch_targets(given.traces, tuple(given.shards), given.offset):
        print(f"{'met' if is_met else 'MISSED':8}{text}")
