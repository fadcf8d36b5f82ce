import asyncio

from airflow_skynomad.clouds import calls
from airflow_skynomad.clouds.aws import cloud as aws
from airflow_skynomad.clouds.gcp import cloud as gcp
from airflow_skynomad.clouds.interface import JobTag
from airflow_skynomad.markets.market import ZoneTrace
from benchmarks.journal_growth import journal_sizes
from benchmarks.stand_ins import Accounts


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
