"""What a quote says beyond a machine's price reaches the ledger, the policy and the guarantee."""

import asyncio
import math
from dataclasses import replace

import pytest

from airflow_skynomad.clouds.interface import State
from airflow_skynomad.policy.forecast.outlook import Outlook
from airflow_skynomad.policy.forecast.prospects import Work, prospect
from airflow_skynomad.policy.model import Job, Mode, Offer, Running
from airflow_skynomad.scheduler import api
from chaos.machine import Machine
from tests.fakes.simulated import HOUR, Market, SimulatedCloud, Workload
from tests.fakes.virtual import virtually


@pytest.fixture
def machines_await_their_end(monkeypatch):
    end = Machine.end

    def end_when_taken(machine, state):
        if state is State.ENDED or asyncio.get_running_loop().time() >= machine.preempted_at:
            end(machine, state)

    monkeypatch.setattr(Machine, "end", end_when_taken)


def cloud_preempting_at(hours):
    up = ((0, hours),)
    markets = [Market("west-a", 1.0, up=up, free_seconds=HOUR), Market("east-a", 2.0)]
    return SimulatedCloud(markets, Workload(seconds=2 * HOUR))


@pytest.mark.usefixtures("machines_await_their_end")
@pytest.mark.parametrize(("hours", "state"), [(0.5, State.PREEMPTED), (1.5, State.ENDED)])
@virtually
async def test_only_in_its_free_hour_is_a_machine_left_for_the_cloud_to_end(hours, state):
    cloud = cloud_preempting_at(hours)
    await cloud.run()
    first, second = cloud.workers
    assert first.state is state
    assert second.launched_at < hours * HOUR
    billed = 0.0 if state is State.PREEMPTED else first.ended_at / HOUR
    assert (await cloud.journal()).past[0].usd == pytest.approx(billed)


@virtually
async def test_a_machine_that_the_cloud_fails_to_take_is_ended_and_billed(monkeypatch):
    end = Machine.end
    monkeypatch.setattr(Machine, "end", lambda m, state: state is State.ENDED and end(m, state))
    cloud = cloud_preempting_at(0.5)
    await cloud.run()
    ended_at = cloud.workers[0].ended_at
    assert 0.5 * HOUR < ended_at < 0.5 * HOUR + 360
    assert (await cloud.journal()).past[0].usd == pytest.approx(ended_at / HOUR)


@pytest.mark.usefixtures("machines_await_their_end")
@virtually
async def test_a_cancel_does_not_wait_for_a_free_end():
    cloud = cloud_preempting_at(0.5)
    ticket = await cloud.submit()
    driver = cloud.drive(ticket)
    await asyncio.sleep(0.5 * HOUR - 20)
    await api.cancel(cloud.world(), ticket, "marked failed")
    assert (cloud.alive, cloud.workers[0].ended_at < 0.5 * HOUR) == ([], True)
    driver.cancel()


def test_the_policy_pays_nothing_for_lives_that_end_in_the_free_hour():
    # With a Lomax life of mean 1, a machine lives 0.9 of 9 hours. Three in four end in the first
    # hour, and those lives add up to 0.25 hours.
    outlook, work = Outlook(1.0, 1.0, 0.0, 1.0, None), Work(Job(9.0, 24.0, 0.0), 9.0, 0.0)
    offer = Offer(Market("west-a").zone, Mode.SPOT, 1.0, free_hours=1.0)
    assert prospect(offer, outlook, work).usd_per_work_hour == pytest.approx(0.65 / 0.9)
    running = Running(offer, free_hours=1.0, age_hours=0.2)
    staying = prospect(offer, outlook, work, 0.0, running)
    assert staying.usd_per_work_hour == pytest.approx((0.65 - 0.75 * 0.2) / 0.9)


async def on_demand_only(**of_the_disk):
    cloud = SimulatedCloud([Market("west-a", up=())], Workload(seconds=HOUR))
    quotes = [replace(quote, **of_the_disk) for quote in await cloud.quotes(None)]
    cloud.quotes = lambda job: asyncio.sleep(0, quotes)
    began_at = asyncio.get_running_loop().time()
    outcome = await cloud.run(deadline_hours=10, checkpoint_gb=360)
    return cloud.workers[0].launched_at - began_at, outcome.summary["cost_usd"]


@virtually
async def test_a_slow_disk_brings_the_safety_net_forward_and_a_fast_one_does_not_delay_it():
    usual, _ = await on_demand_only()
    slow, _ = await on_demand_only(disk_gb_per_second=0.1)
    fast, _ = await on_demand_only(disk_gb_per_second=math.inf)
    assert (usual - slow, usual - fast) == (pytest.approx(360 / 0.1 - 360 / 0.2, abs=30), 0)


@virtually
async def test_the_disk_is_part_of_the_bill():
    (_, bare), (_, with_disk) = await on_demand_only(), await on_demand_only(disk_usd_per_hour=1.0)
    assert with_disk == pytest.approx(1.1 * bare, abs=0.02)
