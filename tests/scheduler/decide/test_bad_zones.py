"""Zones whose machines break as they boot, and offers that can never be had."""

import asyncio
import math

from airflow_skynomad.clouds.interface import Cause, Refused, State
from airflow_skynomad.policy.forecast.policy import Forecast
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.simulation.clock import virtual_now
from tests.fakes.simulated import HOUR, Market, SimulatedCloud, Workload
from tests.fakes.virtual import virtually


def cloud_with(markets, broken=(), hours=2):
    """A machine in a zone whose name starts as one of `broken` ends while it boots."""
    cloud = SimulatedCloud(markets, Workload(seconds=hours * HOUR), Forecast())

    def on_launch(machine):
        if machine.request.zone.name.startswith(tuple(broken)):
            asyncio.get_running_loop().call_later(30, machine.end, State.ENDED)

    cloud.on_launch = on_launch
    return cloud


def refuse(cloud, cause, which):
    launch = cloud.launch

    async def refusing(request):
        if which(request):
            raise Refused(cause, f"{request.zone.name} {request.mode.label}: {cause}")
        await launch(request)

    cloud.launch = refusing


@virtually
async def test_one_bad_zone_is_left_for_a_dearer_one():
    cloud = cloud_with([Market("west-a", 1.0), Market("east-a", 1.1)], ["west-a"], hours=1)
    assert (await cloud.run(2.5)).result is Result.SUCCEEDED
    assert cloud.route == [("west-a", "spot"), ("east-a", "spot")]


@virtually
async def test_a_bad_zone_that_is_far_cheaper_is_tried_less_and_less_often():
    cloud = cloud_with([Market("west-a", 1.0), Market("east-a", 5.0)], ["west-a"], hours=20)
    assert (await cloud.run(30)).summary["deadline_met"]
    # At the start, and after 30 minutes, 2 hours and 8 hours more.
    assert [zone for zone, _ in cloud.route].count("west-a") == 4


@virtually
async def test_two_bad_zones_speak_for_their_region():
    markets = [Market(f"west-{letter}", 1.0) for letter in "abcd"] + [Market("east-a", 1.1)]
    cloud = cloud_with(markets, ["west"], hours=1)
    assert (await cloud.run(2.5)).result is Result.SUCCEEDED
    assert [zone for zone, _ in cloud.route] == ["west-a", "west-b", "east-a"]


@virtually
async def test_a_fault_that_is_everywhere_fails_the_task_after_two_zones_of_each_region():
    markets = [Market(f"{region}-{letter}") for region in ("west", "east") for letter in "abc"]
    cloud = cloud_with(markets, ["west", "east"])
    outcome = await cloud.run()
    assert outcome.message.startswith("4 machines in a row broke before the job could start.")
    assert "east-b: it ended by itself." in outcome.message
    assert (len(cloud.workers), cloud.alive, virtual_now() < HOUR) == (4, [], True)


@virtually
async def test_the_safety_net_goes_back_to_a_resting_zone_when_the_others_are_sold_out():
    dry = {"up": ()}
    markets = [Market("west-a", on_demand=9, **dry), Market("east-a", sells_out=True, **dry)]
    cloud = cloud_with(markets, ["west-a"], hours=1)
    break_it = cloud.on_launch
    cloud.on_launch = lambda machine: len(cloud.workers) == 1 and break_it(machine)
    assert (await cloud.run(1.4)).summary["deadline_met"]
    assert cloud.route == [("west-a", "on_demand")] * 2


@virtually
async def test_a_zone_that_never_has_a_machine_does_not_keep_a_broken_job_going():
    cloud = cloud_with([Market("west-a"), Market("east-a", up=(), sells_out=True)], ["west-a"])
    assert (await cloud.run()).result is Result.FAILED
    assert len(cloud.workers) == 7


@virtually
async def test_quotas_of_zero_fail_the_task_at_once():
    cloud = cloud_with([Market("west-a"), Market("east-a", 2.0)])
    refuse(cloud, Cause.QUOTA_TOO_LOW, lambda request: True)
    outcome = await cloud.run(deadline_hours=15)
    assert "west-a spot: quota too low" in outcome.message
    assert "east-a on-demand: quota too low" in outcome.message
    assert virtual_now() < 300


@virtually
async def test_with_no_spot_quota_the_job_takes_on_demand_and_does_not_wait():
    cloud = cloud_with([Market("west-a")])
    refuse(cloud, Cause.QUOTA_TOO_LOW, lambda request: request.mode is Mode.SPOT)
    assert (await cloud.run(deadline_hours=15)).result is Result.SUCCEEDED
    assert cloud.route == [("west-a", "on_demand")]
    assert cloud.workers[0].launched_at <= 60


@virtually
async def test_the_job_does_not_wait_for_a_cheap_offer_that_is_set_up_wrongly():
    cloud = cloud_with([Market("west-a", 1.0), Market("east-a", 3.0, up=((0, math.inf),))])
    refuse(cloud, Cause.INVALID, lambda request: request.zone.name == "west-a")
    assert (await cloud.run(deadline_hours=15)).result is Result.SUCCEEDED
    assert (cloud.route, cloud.workers[0].launched_at <= 60) == ([("east-a", "spot")], True)
