import math
import random
from functools import cache

import pytest

from airflow_skynomad.markets.market import ZoneTrace
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.simulation import optimal as module
from airflow_skynomad.simulation.model import Case, Stint
from airflow_skynomad.simulation.optimal import grid_of, optimal

HOUR = 3600
REGIONS = {"a1": "us-east-1", "a2": "us-east-1", "b": "us-east-2", "c": "eu-west-1"}


def zone(name, counts, prices, on_demand=10.0):
    """Return a zone with ticks of an hour, so that a price is the cost of a tick."""
    hourly = tuple((hour * HOUR, price) for hour, price in enumerate(prices))
    return ZoneTrace(name, REGIONS[name], "aws", HOUR, on_demand, tuple(counts), hourly)


def random_case(seed):
    rng = random.Random(seed)
    market = {
        name: zone(
            name,
            [rng.choice([0, 1, 2, 2]) for _ in range(12)],
            [rng.randint(1, 9) for _ in range(12)],
            on_demand=rng.randint(7, 12),
        )
        for name in rng.sample(sorted(REGIONS), rng.randint(1, 3))
    }
    work, cold = rng.randint(1, 5), rng.randint(0, 2)
    return Case(
        market,
        work_seconds=work * HOUR,
        deadline_seconds=(work + cold + rng.randint(0, 3)) * HOUR,
        start_seconds=rng.randint(0, 2) * HOUR,
        cold_start_seconds=cold * HOUR,
        checkpoint_gb=rng.choice([0, 50, 400]),
        num_nodes=rng.randint(1, 2),
    )


def launch_usd(case, name, is_spot, hours, last_region):
    trace, usd = case.market[name], 0.0
    for hour in hours:
        if is_spot and trace.counts[hour] < case.num_nodes:
            return math.inf
        usd += trace.spot_prices[hour][1] if is_spot else trace.on_demand_usd_per_hour
    regions = {last_region or trace.region, trace.region}
    per_gb = 0 if len(regions) == 1 else 0.01 if regions == {"us-east-1", "us-east-2"} else 0.02
    return usd * case.num_nodes + per_gb * case.checkpoint_gb


def brute_force(case):
    """Return the lowest cost over every sequence of launches, of any zone, mode, start and end."""
    start, cold = case.start_seconds // HOUR, case.cold_start_seconds // HOUR
    end = start + case.deadline_seconds // HOUR

    @cache
    def least(now, left, region):
        if left <= 0:
            return 0.0
        return min(
            (
                launch_usd(case, name, is_spot, range(since, until), region)
                + least(until, left - max(0, until - since - cold), REGIONS[name])
                for name in case.market
                for is_spot in (True, False)
                for since in range(now, end)
                for until in range(since + 1, end + 1)
            ),
            default=math.inf,
        )

    return least(start, case.work_seconds // HOUR, None)


@pytest.mark.parametrize("seed", range(120))
def test_the_optimum_is_a_possible_schedule_that_no_other_beats(seed):
    case = random_case(seed)
    report = optimal(case)
    usd, work, now, region = 0.0, 0, case.start_seconds, None
    for stint in report.stints:
        assert stint.from_seconds >= now
        hours = range(round(stint.from_seconds / HOUR), round(stint.to_seconds / HOUR))
        usd += launch_usd(case, stint.zone, stint.mode is Mode.SPOT, hours, region)
        work += len(hours) * HOUR - case.cold_start_seconds
        now, region = stint.to_seconds, REGIONS[stint.zone]
    assert work == case.work_seconds
    assert now <= case.start_seconds + case.deadline_seconds
    assert report.cost_usd == pytest.approx(usd)
    assert report.cost_usd == pytest.approx(brute_force(case))


@pytest.mark.parametrize(("gigabytes", "usd", "moves"), [(100, 2 + 2 + 4, 1), (1000, 2 + 20, 0)])
def test_it_moves_only_when_the_egress_pays(gigabytes, usd, moves):
    market = {"a1": zone("a1", [1, 1, 0, 0], [1]), "c": zone("c", [0, 0, 1, 1], [2])}
    report = optimal(
        Case(market, 4 * HOUR, 4 * HOUR, cold_start_seconds=0, checkpoint_gb=gigabytes)
    )
    assert (report.cost_usd, report.migrations) == (pytest.approx(usd), moves)


def test_an_impossible_deadline_is_missed_by_as_little_as_can_be():
    market = {"a1": zone("a1", [0, 1, 1, 1, 1, 1], [1])}
    report = optimal(Case(market, 3 * HOUR, 2 * HOUR, cold_start_seconds=HOUR))
    assert report.stints == [Stint("a1", Mode.ON_DEMAND, 0, 4 * HOUR)]
    assert (report.cost_usd, report.deadline_met) == (pytest.approx(40), False)


def test_a_deadline_within_a_tick_is_used_to_its_end():
    market = {"a1": zone("a1", [0, 0, 1, 1], [1])}
    report = optimal(Case(market, 2 * HOUR, 3.5 * HOUR, cold_start_seconds=0))
    assert report.cost_usd == pytest.approx(0.5 * 10 + 1.5 * 1)


def test_a_price_that_changes_within_a_tick_is_seen():
    trace = ZoneTrace("a1", "r", "aws", HOUR, 10, (1, 1), ((0, 5), (1800, 1), (5400, 5)))
    report = optimal(Case({"a1": trace}, HOUR, 2 * HOUR, cold_start_seconds=0))
    assert report.stints == [Stint("a1", Mode.SPOT, 1800, 5400)]


def test_a_rounded_schedule_says_so_and_pays_only_for_the_work(monkeypatch):
    monkeypatch.setattr(module, "MAX_STATES", 1000)
    case = Case({"a1": zone("a1", [1] * 6, [3.6])}, 7001, 4 * HOUR, cold_start_seconds=100)
    report = optimal(case)
    assert not grid_of(case).is_exact
    assert (report.cost_usd, report.deadline_met) == (pytest.approx(7.101), True)
