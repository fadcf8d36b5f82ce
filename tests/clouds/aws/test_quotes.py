import asyncio
import threading

import pytest

from airflow_skynomad.clouds.aws import quotes
from airflow_skynomad.clouds.aws.connection import connect
from airflow_skynomad.clouds.egress import list_price
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.policy.model import Region


async def prices(cloud, job):
    return {(q.zone.region.name, q.mode.value, q.usd_per_hour) for q in await cloud.quotes(job)}


async def test_many_jobs_share_one_look_up_of_the_newest_prices(aws, job):
    aws.set_spot_price("us-east-2", 0.7)
    clouds = [connect(aws.placement(tags={"n": str(n)})) for n in range(50)]
    for found in await asyncio.gather(*(prices(cloud, job) for cloud in clouds)):
        assert found == {
            ("us-west-2", "spot", 1.0),
            ("us-west-2", "on_demand", 4.0),
            ("us-east-2", "spot", 0.7),
            ("us-east-2", "on_demand", 4.0),
        }
    assert len(aws.layer.calls) == 2 * 5  # Zones, subnets, the type and two prices in each region.
    aws.set_spot_price("us-east-2", 0.8)
    assert ("us-east-2", "spot", 0.8) in await prices(clouds[0], job)


async def test_overrides_replace_the_look_ups(aws, job):
    agreed = {"spot_price": 0.5, "on_demand_price": {"us-west-2": 2}, "egress_usd_per_gb": 0.0}
    cloud = connect(aws.placement(zones=["us-west-2b"], speed=2, **agreed))
    found = [(q.zone.name, q.usd_per_hour, q.speed) for q in await cloud.quotes(job)]
    assert found == [("us-west-2b", 0.5, 2.0), ("us-west-2b", 2.0, 2.0)]
    assert aws.calls("pricing:GetProducts") + aws.calls("ec2:DescribeSpotPriceHistory") == []
    assert cloud.egress_usd_per_gb(*cloud.regions) == 0.0
    listed = connect(aws.placement()).egress_usd_per_gb
    assert listed(cloud.regions[0], Region("gcp", "c", "us-west1")) == 0.09


@pytest.mark.parametrize(
    ("source", "to_aws", "to_gcp"),
    [("us-gov-east-1", 0.03, 0.155), ("ap-south-1", 0.086, 0.1093), ("ap-southeast-3", 0.1, 0.132)],
)
def test_egress_depends_on_the_source(source, to_aws, to_gcp):
    targets = Region("aws", "a", "eu-west-1"), Region("gcp", "a", "us-west1")
    assert [list_price(Region("aws", "a", source), each) for each in targets] == [to_aws, to_gcp]


async def test_a_missing_price_is_not_zero(aws, cloud, job):
    aws.set_spot_price("us-west-2", None)
    aws.layer.on_demand_usd["us-east-2"] = 0.0
    assert await prices(cloud, job) == {("us-west-2", "on_demand", 4.0), ("us-east-2", "spot", 1.0)}


async def test_a_region_in_trouble_is_left_out_and_said_once(aws, cloud, job, caplog):
    aws.fail("ec2:DescribeInstanceTypeOfferings", "AuthFailure", 401, region="us-west-2")
    for _ in range(3):
        assert {region for region, _, _ in await prices(cloud, job)} == {"us-east-2"}
    assert caplog.text.count("Leaving out aws us-west-2") == 1


async def test_a_slow_region_is_waited_for_only_once(aws, cloud, job, monkeypatch):
    monkeypatch.setattr(quotes, "FIRST_WAIT_SECONDS", 0.0)
    monkeypatch.setattr(quotes, "WAIT_SECONDS", 10_000.0)
    stall = aws.layer.stalls["us-west-2"] = threading.Event()
    for _ in range(3):
        assert {region for region, _, _ in await prices(cloud, job)} == {"us-east-2"}
    assert len([call for call in aws.layer.calls if call.region == "us-west-2"]) == 1
    stall.set()
    async with asyncio.timeout(60):
        while ("us-west-2", "spot", 1.0) not in await prices(cloud, job):  # noqa: ASYNC110
            await asyncio.sleep(0.05)


async def test_with_nothing_to_quote_the_error_says_why(aws, job):
    with pytest.raises(SkyNomadError, match=r"us-east-2 does not offer g99\.xlarge"):
        await connect(aws.placement(instance_type="g99.xlarge")).quotes(job)
