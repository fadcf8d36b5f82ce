"""In moto, as in many accounts, us-west-2a is usw2-az2 and us-west-2b is usw2-az1."""

import asyncio
import threading

import pytest
from werkzeug.wrappers import Response

from airflow_skynomad.clouds.aws.connection import connect
from airflow_skynomad.clouds.aws.doctor import diagnose
from airflow_skynomad.clouds.finding import Health
from tests.fakes.aws.wire import as_xml
from tests.fakes.signals import Clock, scores_now, settled_scores

ACTION = "ec2:GetSpotPlacementScores"
WARNING = "Going on without a capacity score"


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch)


@pytest.fixture
def scored(aws, clock):
    aws.layer.scores = {"usw2-az1": 9, "usw2-az2": 1, "usw2-az3": None, "usw2-az4": None}
    return lambda *regions, **overrides: connect(
        aws.placement(regions or ["us-west-2"], capacity_scores=True, **overrides)
    )


def gangs_asked(aws):
    return [int(call.params["TargetCapacity"]) for call in aws.calls(ACTION)]


async def test_nothing_is_asked_by_default(aws, cloud):
    assert (await settled_scores(cloud), aws.calls(ACTION)) == ({}, [])


async def test_scores_reach_zones_by_their_ids_and_are_for_the_whole_gang(aws, scored):
    assert await settled_scores(scored(), 4) == {"us-west-2a": 0.1, "us-west-2b": 0.9}
    (ask,) = (call.params for call in aws.calls(ACTION))
    asked = ask["InstanceType.1"], ask["TargetCapacity"], ask["TargetCapacityUnitType"]
    assert asked == ("g5.xlarge", "4", "units")


async def test_more_zones_than_one_answer_holds_are_all_scored(aws, scored):
    aws.layer.scores = {"use1-az1": 9}
    found = await settled_scores(scored("us-west-2", "us-east-2", "us-east-1"))
    assert len(found) > 10
    assert {zone[:-1] for zone in found} == {"us-west-2", "us-east-2", "us-east-1"}


async def test_low_scores_count_only_beside_a_higher_one(aws, scored, clock, caplog):
    cloud = scored("us-west-2", "us-east-2", zones=["us-west-2a", "us-east-2a"])
    aws.layer.scores["usw2-az1"] = 3
    assert await settled_scores(cloud) == {}
    aws.layer.scores["usw2-az1"], clock.minutes = 4, 10  # A zone that the job may not use.
    assert await settled_scores(cloud) == {"us-west-2a": 0.1, "us-east-2a": 0.3}
    assert WARNING not in caplog.text


async def test_jobs_share_one_call_for_each_region(aws, scored):
    clouds = [scored("us-west-2", *["us-east-2"] * (n % 2), tags={"n": str(n)}) for n in range(30)]
    await asyncio.gather(*map(scores_now, clouds))
    for cloud in clouds:
        assert (await settled_scores(cloud))["us-west-2b"] == 0.9
    assert sorted(call.region for call in aws.calls(ACTION)) == ["us-east-2", "us-west-2"]


async def test_quotes_do_not_wait_for_scores(aws, scored):
    cloud, stall = scored(), aws.layer.stalls.setdefault(ACTION, threading.Event())
    assert [await scores_now(cloud) for _ in range(3)] == [{}] * 3
    stall.set()
    assert (await settled_scores(cloud))["us-west-2b"] == 0.9
    assert len(aws.calls(ACTION)) == 1


@pytest.mark.parametrize(
    ("code", "status", "words"),
    [
        ("UnauthorizedOperation", 403, "Allow ec2:GetSpotPlacementScores"),
        ("RequestLimitExceeded", 503, "ask again later"),
        ("TargetCapacityLimitExceeded", 400, "uses more spot"),
        ("InternalError", 500, "InternalError"),
    ],
)
async def test_a_refusal_is_said_once_and_not_soon_repeated(
    aws, scored, clock, caplog, code, status, words
):
    aws.fail(ACTION, code, status, times=2)
    cloud = scored("us-west-2", "us-east-2")
    assert await settled_scores(cloud) == {}
    clock.minutes = 19
    assert (await settled_scores(cloud), len(aws.calls(ACTION))) == ({}, 2)
    clock.minutes = 20
    assert (await settled_scores(cloud))["us-west-2b"] == 0.9
    assert (caplog.text.count(WARNING), words in caplog.text) == (1, True)


@pytest.mark.parametrize(
    "answer",
    [
        Response("<not xml"),
        as_xml(),
        as_xml(spotPlacementScoreSet=[{"region": "us-west-2", "score": 9}]),
        as_xml(spotPlacementScoreSet=[{"availabilityZoneId": "usw2-az1"}]),
        as_xml(spotPlacementScoreSet=[{"availabilityZoneId": "usw2-az1", "score": 11}]),
        as_xml(spotPlacementScoreSet=[{"availabilityZoneId": "usw2-az1", "score": "high"}]),
    ],
)
async def test_a_malformed_answer_is_no_score(aws, scored, caplog, answer):
    aws.layer.faults.append(lambda call, _: call.action == ACTION and answer)
    assert (await settled_scores(scored()), caplog.text.count(WARNING)) == ({}, 1)


async def test_new_configurations_are_rationed_by_the_day(aws, scored, clock):
    cloud = scored()
    found = [bool(await settled_scores(cloud, nodes)) for nodes in range(1, 23)]
    assert found == [True] * 20 + [False] * 2
    clock.minutes = 23 * 60
    assert [bool(await settled_scores(cloud, nodes)) for nodes in (1, 21)] == [True, False]
    clock.minutes = 24 * 60
    assert await settled_scores(cloud, 21)
    assert gangs_asked(aws) == [*range(1, 21), 1, 21]


async def test_after_ec2s_own_limit_only_known_configurations_are_asked(aws, scored, clock):
    cloud, aws.layer.max_configurations = scored(), 1
    for clock.minutes in (0, 23 * 60):
        found = [bool(await settled_scores(cloud, nodes)) for nodes in (1, 2, 3)]
        assert found == [True, False, False]
    assert gangs_asked(aws) == [1, 2, 1]
    aws.layer.max_configurations, clock.minutes = 2, 24 * 60
    assert await settled_scores(cloud, 2)


def test_the_doctor_says_whether_scores_can_be_read(aws, scored):
    aws.fail(ACTION, "UnauthorizedOperation", 403, region="us-east-1")
    cloud = scored("us-west-2", "us-east-2", "us-east-1")
    high, low, denied = (each for each in diagnose(cloud, 2) if each.check == "scores")
    assert [each.health for each in (high, low, denied)] == [Health.OK, Health.OK, Health.WARNING]
    assert "us-west-2a 1, us-west-2b 9, us-west-2c none" in high.detail
    assert ("count only" in high.detail, "count only" in low.detail) == (False, True)
    assert ("ec2:GetSpotPlacementScores" in denied.fix, gangs_asked(aws)) == (True, [2, 2, 2])
