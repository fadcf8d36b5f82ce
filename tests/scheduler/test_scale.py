import asyncio
from collections import Counter
from dataclasses import replace

from airflow_skynomad.clouds import calls
from airflow_skynomad.clouds.aws import cloud as aws
from airflow_skynomad.clouds.gcp import cloud as gcp
from airflow_skynomad.clouds.interface import JobTag
from airflow_skynomad.markets.market import ZoneTrace
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.turnstile import Turnstile
from airflow_skynomad.simulation.clock import virtual_now
from benchmarks.journal_growth import journal_sizes
from benchmarks.stand_ins import Accounts
from tests.fakes.simulated import Market, SimulatedCloud, Workload


def test_a_journal_stops_growing_however_often_its_job_is_preempted():
    # Spot comes for 50 minutes of every hour: 24 preemptions a day.
    zone = ZoneTrace("west-a", "west", "aws", 600.0, 10.0, (1, 1, 1, 1, 1, 0), ((0.0, 1.0),))
    (early, _), (middle, _), (late, preemptions) = journal_sizes({zone.name: zone}, (3, 15, 30))
    assert preemptions > 600
    assert early < middle
    assert late < 1.05 * middle


def test_a_hundred_jobs_share_a_listing_for_each_aws_region_and_gcp_project(monkeypatch):
    for module in (aws, gcp):
        monkeypatch.setattr(module, "LISTING_SECONDS", 3600.0)
    accounts = Accounts()

    async def look():
        clouds = [(accounts.connect(job), JobTag(f"job-{job}", 0)) for job in range(100)]
        await asyncio.gather(*(c.machines(job, r) for c, job in clouds for r in c.regions))

    calls.reset()
    asyncio.run(look())
    calls.reset()
    assert accounts.tally.calls == {"aws list": 2, "gcp list": 1}


async def test_jobs_begin_25_in_each_half_second_and_none_waits_ten_seconds():
    turnstile = Turnstile(virtual_now)

    async def begins_at():
        await turnstile.wait()
        return virtual_now()

    async def crowd(jobs):
        return Counter(await asyncio.gather(*(begins_at() for _ in range(jobs))))

    assert await crowd(60) == {0: 25, 0.5: 25, 1: 10}
    await asyncio.sleep(99)
    assert await crowd(1000) == {100 + half / 2: 50 for half in range(20)}


async def test_a_driver_waits_its_turn_before_it_launches():
    cloud, turnstile = SimulatedCloud([Market("west-a")], Workload(600)), Turnstile(virtual_now)
    world, ticket = replace(cloud.world(), turnstile=turnstile), await cloud.submit()
    others = [turnstile.wait() for _ in range(50)]
    await asyncio.gather(*others, api.drive(world, ticket, cloud.policy))
    assert cloud.workers[0].launched_at == 1
