"""Refusals that take time, and on-demand that sells out."""

import asyncio
import math
from dataclasses import replace

import pytest

from airflow_skynomad.clouds.interface import State
from airflow_skynomad.policy.forecast.policy import Forecast
from airflow_skynomad.policy.planner.margins import sold_out_chance
from tests.fakes.simulated import HOUR, Market, SimulatedCloud, Workload


def twelve_zones(cheap_up=(), dearest_up=((0, math.inf),)):
    markets = [Market(f"r{n}-a", 1 + n / 1000, up=cheap_up) for n in range(11)]
    markets.append(Market("dear-a", 2.8, up=dearest_up))
    cloud = SimulatedCloud(markets, Workload(4 * HOUR), Forecast())
    cloud.refusal_seconds = 20
    return cloud


def with_orders(cloud):
    return [machine for machine in cloud.workers if machine.restored_seconds is not None]


async def test_slow_refusals_do_not_keep_a_job_from_the_dearest_of_twelve_zones():
    cloud = twelve_zones()
    await cloud.run(6)
    assert cloud.route == [("dear-a", "spot")]
    assert (await cloud.journal()).results.finished_at <= 6 * HOUR


async def test_of_launches_sent_side_by_side_one_works_and_the_others_are_ended_and_billed():
    cloud = twelve_zones(cheap_up=((0.5, math.inf),), dearest_up=())
    # The first is asked alone, as it was the first to refuse.
    next(iter(cloud.markets.values())).up = ()
    driver = cloud.drive(await cloud.submit(12))
    await asyncio.sleep(HOUR)
    [worker] = with_orders(cloud)
    extras = [machine for machine in cloud.workers if machine is not worker]
    assert cloud.alive == [worker]
    assert extras
    assert all(m.state is State.ENDED and m.ended_at - m.launched_at < 60 for m in extras)
    prices = [cloud.markets[machine.request.zone].spot for machine in extras]
    assert (await cloud.journal()).ledger.probe_usd == pytest.approx(sum(prices) / 60)
    await driver


async def test_a_job_keeps_more_time_where_few_zones_sell_on_demand():
    async def falls_back_at(zones):
        cloud = SimulatedCloud([Market(f"r{n}-a", up=()) for n in range(zones)], Workload(HOUR))
        await cloud.run(4, poll_seconds=60)
        return cloud.workers[0].launched_at / 60

    one, two, six = await asyncio.gather(*map(falls_back_at, [1, 2, 6]))
    # Two hours, times a chance of 0.3 for each zone.
    assert [six - one, six - two] == pytest.approx([36, 11], abs=1)


async def test_a_job_outlasts_a_sell_out_in_its_only_zone():
    market = Market("west-a", up=((2.9, math.inf),), sells_out=True)
    cloud = SimulatedCloud([market], Workload(HOUR))
    driver = cloud.drive(await cloud.submit(4.1))
    await asyncio.sleep(2.5 * HOUR)
    assert list((await cloud.journal()).sold_out_at) == ["sim/account/west-a/gpu"]
    await driver
    journal = await cloud.journal()
    assert (journal.sold_out_at, journal.results.finished_at <= 4.1 * HOUR) == ({}, True)


async def test_a_measured_move_takes_the_place_of_its_estimate():
    async def falls_back_at(second_zone):
        markets = [Market("west-a", up=((0, 1),)), Market(second_zone, 2, up=((1, 2),))]
        cloud = SimulatedCloud([*markets, Market("north-a", up=())], Workload(4 * HOUR))
        cloud.timing = replace(cloud.timing, copy_gb_per_second=100 / 1e9 / 900)
        await cloud.run(12, poll_seconds=60)
        assert (await cloud.journal()).results.finished_at <= 12 * HOUR
        return cloud.workers[2].launched_at

    # The 100 bytes are taken to need 15 minutes. A move between regions shows that they do not.
    measured, estimated = await asyncio.gather(*map(falls_back_at, ["east-a", "west-b"]))
    assert measured - estimated >= 15 * 60


def test_a_refusal_tells_on_its_zone_and_on_the_others_and_fades():
    assert sold_out_chance(2, []) == pytest.approx(0.3**2)
    assert sold_out_chance(2, [0]) == pytest.approx((0.6 + 1) / 3)
    assert sold_out_chance(2, [0, 0]) == 1
    assert sold_out_chance(2, [100]) == pytest.approx(0.3**2, abs=1e-4)
