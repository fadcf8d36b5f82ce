"""These properties must hold on any market. They are checked on seeded ones of many shapes."""

import functools
import math
import random
from dataclasses import replace

import pytest

from airflow_skynomad.markets.market import ZoneTrace
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.policy.registry import POLICY_NAMES, load_policy
from airflow_skynomad.simulation.model import Case
from airflow_skynomad.simulation.optimal import grid_of
from airflow_skynomad.simulation.simulate import run_policy, simulate

# The tests share their simulations, which each worker would otherwise repeat.
pytestmark = pytest.mark.xdist_group("market_properties")

SEEDS = range(90)
LOOPED = [*POLICY_NAMES, "paper-oracle"]
GUARANTEED = [name for name in LOOPED if name != "spot-only"]
TICKS = 400
# Mean ticks with capacity, and without.
SHAPES = {
    "choppy": (2, 2),
    "flickering": (1, 5),
    "scarce": (6, 40),
    "dry": (0, 1),
    "patchy": (12, 8),
    "steady": (60, 5),
}


def random_zone(rng, index, tick, shape, zones_per_region):
    up, down = SHAPES[shape if rng.random() < 0.7 else rng.choice(list(SHAPES))]
    counts, is_up = [], rng.random() < up / (up + down)
    while len(counts) < TICKS:
        spell = math.ceil(rng.expovariate(1) * (up if is_up else down))
        counts += [rng.choice([2, 4, 8, 8]) if is_up else 0] * spell
        is_up = not is_up
    changes = [0, *sorted(rng.sample(range(1, 120), rng.choice([0, 0, 3, 12])))]
    region = index // zones_per_region
    return ZoneTrace(
        name=f"zone-{index}",
        region=f"region-{region}",
        cloud="local",
        tick_seconds=tick,
        on_demand_usd_per_hour=4.0 + 0.3 * (region % 3),
        counts=tuple(counts[:TICKS]),
        # Now and then dearer than on-demand.
        spot_prices=tuple((at * tick, round(rng.uniform(0.4, 4.4), 2)) for at in changes),
    )


@functools.cache
def random_case(seed):
    rng = random.Random(seed)
    tick, shape = rng.choice([300, 600, 600]), list(SHAPES)[seed % len(SHAPES)]
    zones_per_region = rng.choice([1, 2, 3])
    zones = [
        random_zone(rng, index, tick, shape, zones_per_region)
        for index in range(rng.choice([1, 2, 3, 5, 10]))
    ]
    work = tick * rng.choice([1, 6.5, 15, 24, 36])
    cold_start = tick * rng.choice([0, 0.25, 0.6, 1, 1, 1.5, 3])
    spare = rng.choice([0, 1, tick, 2 * cold_start + tick, 0.3 * work, 0.6 * work, work, 2 * work])
    return Case(
        {zone.name: zone for zone in zones},
        work_seconds=work,
        deadline_seconds=work + cold_start + spare,
        start_seconds=tick * rng.choice([0, 7, 13, 20.5]),
        cold_start_seconds=cold_start,
        checkpoint_gb=rng.choice([0, 5, 50, 2000]),
        num_nodes=rng.choice([1, 1, 4, 8]),
        probe_seconds=rng.choice([1800, 7200]),
    )


def run(case, policy):
    # `simulate` would give the mean of `up` over the zones, which is no one run.
    return run_policy(case, load_policy(policy)) if policy == "up" else simulate(case, policy)


@functools.cache
def report_of(seed, policy):
    return run(random_case(seed), policy)


def conduct(report, names=None):
    """Return everything that the policy did, and the bill."""
    names = names or {name: name for name in report.case.market}
    return (
        [replace(stint, zone=names[stint.zone]) for stint in report.stints],
        [replace(probe, zone=names[probe.zone]) for probe in report.probes],
        round(report.cost_usd, 6),
    )


def with_the_unobserved_reversed(report):
    """Return the case with its capacity inverted wherever the policy did not look."""
    case, looks = report.case, [(p.zone, p.at_seconds, p.at_seconds) for p in report.probes]
    looks += [(s.zone, s.from_seconds, s.to_seconds) for s in report.stints if s.mode is Mode.SPOT]
    market = {}
    for name, trace in case.market.items():
        seen = {
            tick % TICKS
            for zone, start, end in looks
            if zone == name
            for tick in range(int(start // trace.tick_seconds), int(end // trace.tick_seconds) + 1)
        }
        counts = [
            count if tick in seen else 0 if count >= case.num_nodes else 8
            for tick, count in enumerate(trace.counts)
        ]
        market[name] = replace(trace, counts=tuple(counts))
    return replace(case, market=market)


def seeds_that_miss_the_deadline(policy):
    return (seed for seed in SEEDS if not report_of(seed, policy).deadline_met)


def seeds_that_notice_the_unobserved(policy):
    for seed in SEEDS[:30]:
        report = report_of(seed, policy)
        if conduct(run(with_the_unobserved_reversed(report), policy)) != conduct(report):
            yield seed


@pytest.mark.parametrize("policy", GUARANTEED)
def test_a_feasible_deadline_is_met(policy):
    assert list(seeds_that_miss_the_deadline(policy)) == []


def test_without_a_safety_net_a_deadline_is_missed():
    assert next(seeds_that_miss_the_deadline("spot-only"), None) is not None


@pytest.mark.parametrize("policy", GUARANTEED)
def test_no_policy_costs_less_than_the_optimum(policy):
    exact = [seed for seed in SEEDS if grid_of(random_case(seed)).is_exact]
    assert len(exact) > len(SEEDS) / 2
    cheaper = [
        seed
        for seed in exact
        if report_of(seed, policy).cost_usd < report_of(seed, "optimal").cost_usd - 1e-6
    ]
    assert cheaper == []


@pytest.mark.parametrize("policy", POLICY_NAMES)
def test_changing_what_a_policy_never_observed_changes_nothing(policy):
    assert list(seeds_that_notice_the_unobserved(policy)) == []


def test_the_oracle_notices_a_change_that_it_never_observed():
    assert next(seeds_that_notice_the_unobserved("paper-oracle"), None) is not None


@pytest.mark.parametrize("policy", LOOPED)
def test_renaming_zones_and_regions_changes_nothing(policy):
    for seed in SEEDS[30:48]:
        case = random_case(seed)
        # The new names sort the other way round.
        names = {name: f"z{99 - index}" for index, name in enumerate(case.market)}
        market = {
            names[name]: replace(trace, name=names[name], region=f"r{9 - int(trace.region[-1])}")
            for name, trace in case.market.items()
        }
        renamed = run(replace(case, market=market), policy)
        assert conduct(renamed) == conduct(report_of(seed, policy), names), seed
