"""Ending machines while listings fail, lag or show only a part of a gang."""

from types import SimpleNamespace

import pytest
from botocore.exceptions import ClientError

from airflow_skynomad.clouds import calls
from airflow_skynomad.clouds.aws import cloud as aws_cloud
from airflow_skynomad.clouds.aws import known_launches
from airflow_skynomad.clouds.aws.connection import account_of, connect
from airflow_skynomad.clouds.interface import State
from tests.fakes.aws.wire import AwsError, as_xml

A, B = "a" * 32, "b" * 32


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(aws_cloud, "CONSISTENCY_PAUSES", (0.0,) * 4)
    monkeypatch.setattr("botocore.retries.standard.ExponentialBackoff.delay_amount", lambda *_: 0)


def fail_all_but(aws, *actions):
    def outage(call, serve):
        if call.region != "us-west-2" or call.action not in actions:
            raise AwsError("Unavailable", 503)

    aws.layer.faults.append(outage)


@pytest.mark.parametrize("nodes", [1, 3])
@pytest.mark.parametrize("learned_from", ["the launch", "a listing"])
async def test_ending_needs_only_the_regions_own_terminate_call(
    aws, cloud, request_for, job, nodes, learned_from
):
    account = account_of(cloud.placement)
    cloud = connect(cloud.placement, account)
    await cloud.launch(request_for(cloud, nodes=nodes))
    await cloud.launch(request_for(cloud, "b"))
    if learned_from == "a listing":
        calls.reset()
        cloud = connect(cloud.placement, account_of(cloud.placement))
        await cloud.machines(job, cloud.regions[0])
    fail_all_but(aws, "ec2:TerminateInstances")
    # With gpus=, the placement that ends a machine is seldom the one that launched it.
    other = connect(aws.placement(["us-east-2", "us-west-2"], instance_type="g6.xlarge"), account)
    for _ in range(2):
        await other.terminate(cloud.regions[0], A)
        assert aws.alive == {B}


async def test_a_new_process_finds_a_gang_by_its_tags_while_instances_cannot_be_listed(
    aws, cloud, request_for
):
    await cloud.launch(request_for(cloud, nodes=3))
    await cloud.launch(request_for(cloud, "b"))
    calls.reset()
    cloud = connect(cloud.placement)
    account_of(cloud.placement)
    fail_all_but(aws, "ec2:TerminateInstances", "ec2:DescribeTags")
    await cloud.terminate(cloud.regions[0], A)
    assert aws.alive == {B}
    with pytest.raises(ClientError, match="DescribeInstances"):
        await cloud.terminate(cloud.regions[0], "f" * 32)


async def test_a_node_that_ec2_has_forgotten_does_not_spare_its_gang(aws, cloud, request_for):
    await cloud.launch(request_for(cloud, nodes=3))
    aws.layer.nodes.pop(1).end("Server.SpotInstanceTermination")
    fail_all_but(aws, "ec2:TerminateInstances")
    with pytest.raises(ClientError, match="Unavailable"):
        await cloud.terminate(cloud.regions[0], A)
    assert aws.alive == set()


async def test_a_gang_that_is_listed_in_part_is_not_taken_to_have_ended(
    aws, cloud, request_for, job
):
    await cloud.launch(request_for(cloud, nodes=2))
    aws.layer.unlisted = {aws.layer.nodes[1].instance.id}
    calls.reset()
    cloud, region = connect(cloud.placement), cloud.regions[0]
    with pytest.raises(TimeoutError, match="does not know all 2 machines of the gang yet"):
        await cloud.terminate(region, A)
    [group] = await cloud.machines(job, region)
    assert (group.state, group.lingers, aws.alive) == (State.ENDED, True, {A})
    aws.layer.unlisted = set()
    await cloud.terminate(region, A)
    [group] = await cloud.machines(job, region)
    assert (group.lingers, aws.alive) == (False, set())


async def test_a_node_that_is_missing_from_an_old_gang_is_gone(
    aws, cloud, request_for, monkeypatch
):
    await cloud.launch(request_for(cloud, nodes=2))
    aws.layer.nodes[1].end("Server.SpotInstanceTermination")
    aws.layer.unlisted = {aws.layer.nodes[1].instance.id}
    calls.reset()
    monkeypatch.setattr(known_launches, "UNLISTED_SECONDS", 0.0)
    await connect(cloud.placement).terminate(cloud.regions[0], A)
    assert aws.alive == set()


async def test_a_listing_whose_later_page_fails_is_an_error(aws, cloud, job):
    def pages(call, serve):
        if call.action == "ec2:DescribeInstances":
            if "NextToken" in call.params:
                raise AwsError("Unavailable", 503)
            return as_xml(reservationSet=[], nextToken="more")

    aws.layer.faults.append(pages)
    with pytest.raises(ClientError):
        await cloud.machines(job, cloud.regions[0])
    with pytest.raises(ClientError):
        cloud.tagged(cloud.regions[0])


async def test_a_launch_is_forgotten_only_once_listings_stop_showing_it(
    aws, cloud, request_for, job, monkeypatch
):
    for token in "ab":
        await cloud.launch(request_for(cloud, token))
    known = known_launches.known_launches(cloud.account, "us-west-2")
    later = known_launches.time.time() + 2 * 3600
    monkeypatch.setattr(known_launches, "time", SimpleNamespace(time=lambda: later))
    aws.layer.unlisted = {aws.layer.nodes[0].instance.id}
    await cloud.machines(job, cloud.regions[0])
    assert (known.get(A).left, known.get(B).left) == ([], [aws.layer.nodes[1].instance.id])
