"""All that a launch must match of a reservation, and the places that are about to come free."""

import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from airflow_skynomad.clouds.aws import reservations
from airflow_skynomad.clouds.aws.connection import connect
from airflow_skynomad.clouds.aws.doctor import diagnose
from airflow_skynomad.clouds.finding import Health
from airflow_skynomad.connections.gpus import reservation_findings
from airflow_skynomad.policy.model import Mode
from tests.fakes.aws.wire import as_xml

NAME = "cr-0123456789abcdef0"
OWN_GROUP = "arn:aws:ec2:us-west-2:123456789012:placement-group/close"
SHARED_GROUP = "arn:aws:ec2:us-west-2:999999999999:placement-group/theirs"
NAMED_IMAGE = {"machine_image": "ami-0000000000000086"}


@pytest.fixture
def cloud_with(aws):
    def cloud_with(**overrides):
        return connect(aws.placement(["us-west-2"], reservations=[NAME], **overrides))

    aws.layer.boots = False
    return cloud_with


def judged(cloud, num_nodes=1):
    [finding] = reservation_findings(cloud.placement, [cloud.placement], num_nodes=num_nodes)
    return finding


async def offered(cloud, job):
    return next((each.capacity for each in await cloud.quotes(job) if each.capacity), None)


@pytest.fixture
def take(request_for, job):
    async def take(cloud, token="a", nodes=1):
        request = request_for(cloud, token, mode=Mode.ON_DEMAND, nodes=nodes)
        await cloud.launch(replace(request, capacity=await offered(cloud, job)))
        return request.token

    return take


@pytest.mark.parametrize(
    "fields",
    [
        {"tenancy": "dedicated"},
        {"placementGroupArn": OWN_GROUP},
        {"placementGroupArn": SHARED_GROUP},
    ],
)
async def test_a_launch_takes_its_reservations_tenancy_and_group(aws, cloud_with, take, fields):
    aws.layer.reservations.shared_groups[SHARED_GROUP] = "pg-1"
    aws.reserve(NAME, "us-west-2a", 3, **fields)
    assert judged(cloud_with()).health is Health.OK
    await take(cloud_with(), nodes=2)
    assert aws.layer.reservations[NAME]["availableInstanceCount"] == 1


@pytest.mark.parametrize(
    ("fields", "overrides", "words"),
    [
        ({"instancePlatform": "Windows"}, {}, "is for Windows, while the machine image is Linux"),
        ({}, NAMED_IMAGE, "is for Linux/UNIX, while the machine image is Ubuntu Pro"),
        ({"outpostArn": "arn:aws:outposts:::outpost/op-1"}, {}, "is on an Outpost"),
        ({"placementGroupArn": SHARED_GROUP}, {}, "another account's placement group theirs"),
        ({}, {"launch_options": {"Placement": {"Tenancy": "dedicated"}}}, "ask for dedicated"),
        (
            {"placementGroupArn": OWN_GROUP},
            {"launch_options": {"LaunchTemplate": {"LaunchTemplateName": "company"}}},
            "is in the placement group close, while launches ask for far",
        ),
        ({"launchStatus": "unlaunchable"}, {}, "is unlaunchable"),
    ],
)
async def test_one_that_no_launch_can_match_is_warned_of_and_not_offered(
    aws, cloud_with, job, fields, overrides, words
):
    aws.layer.image_platform = "Ubuntu Pro Linux"
    aws.layer.templates["company"] = [{"Placement": {"GroupName": "far"}}]
    aws.reserve(NAME, "us-west-2a", **fields)
    cloud = cloud_with(**overrides)
    finding = judged(cloud)
    assert (finding.health, words in finding.detail) == (Health.WARNING, True), finding
    assert await offered(cloud, job) is None


def test_an_image_of_the_reservations_platform_matches_in_either_wording(aws, cloud_with):
    aws.layer.image_platform = "Red Hat Enterprise Linux with HA"
    aws.reserve(NAME, "us-west-2a", instancePlatform="RHEL with HA")
    assert judged(cloud_with(**NAMED_IMAGE)).health is Health.OK


@pytest.mark.parametrize(
    ("zone", "tenancy", "words"),
    [
        ("us-west-2b", "default", "has no subnet"),
        ("us-west-2a", "dedicated", "every machine dedic"),
    ],
)
def test_the_placements_subnets_must_suit_it(aws, cloud_with, zone, tenancy, words):
    ec2 = aws.client("ec2")
    vpc = ec2.create_vpc(CidrBlock="10.0.0.0/16", InstanceTenancy=tenancy)["Vpc"]["VpcId"]
    subnet = ec2.create_subnet(VpcId=vpc, CidrBlock="10.0.0.0/24", AvailabilityZone=zone)
    aws.reserve(NAME, "us-west-2a")
    finding = judged(cloud_with(subnets=[subnet["Subnet"]["SubnetId"]]))
    assert (finding.health, words in finding.detail) == (Health.WARNING, True), finding
    assert "subnets=" in finding.fix


def test_a_gang_must_fit_into_it(aws, cloud_with):
    aws.reserve(NAME, "us-west-2a", 2)
    assert judged(cloud_with(), 2).health is Health.OK
    assert "holds 2, and the gang needs 3" in judged(cloud_with(), 3).detail


@pytest.mark.parametrize(
    ("fields", "health"),
    [
        ({}, Health.WARNING),
        ({"state": "scheduled", "totalInstanceCount": 0}, Health.WARNING),
        ({"state": "expired"}, Health.PROBLEM),
        ({"instancePlatform": "Windows"}, Health.PROBLEM),
    ],
)
def test_a_block_that_the_job_can_use_needs_no_quota_in_any_region(aws, fields, health):
    aws.layer.quota_vcpus = {"L-3819A6DF": 0, "L-DB2E81BA": 0}
    aws.reserve(NAME, "us-east-2a", kind="capacity-block", **fields)
    findings = diagnose(connect(aws.placement(reservations=[NAME])))
    assert [each.health for each in findings if each.check == "quota"] == [health] * 4


async def test_on_demand_leaves_an_open_reservation_that_was_not_named(aws, cloud, request_for):
    aws.reserve(NAME, "us-west-2a", instanceMatchCriteria="open")
    await cloud.launch(request_for(cloud, mode=Mode.ON_DEMAND))
    assert aws.layer.reservations[NAME]["availableInstanceCount"] == 1
    wish = {"CapacityReservationSpecification": {"CapacityReservationPreference": "open"}}
    cloud = connect(aws.placement(launch_options=wish))
    await cloud.launch(request_for(cloud, "b", mode=Mode.ON_DEMAND))
    assert aws.layer.reservations[NAME]["availableInstanceCount"] == 0


def places(cloud):
    [found] = cloud.reservations("us-west-2")
    return found.capacity.free, found.capacity.freeing


async def test_the_places_of_a_terminated_gang_are_at_once_said_to_be_coming_free(
    aws, cloud_with, take, job
):
    aws.reserve(NAME, "us-west-2a", 4)
    cloud = cloud_with()
    token = await take(cloud, nodes=2)
    await take(cloud, "b")
    await cloud.terminate(cloud.regions[0], token)
    capacity = await offered(cloud_with(), job)
    assert (capacity.free, capacity.freeing) == (1, 2)
    aws.layer.reservations.shutdown_seconds = 0.0
    assert places(cloud) == (3, 0)


async def test_a_machine_that_ec2_still_lists_as_running_counts_once_we_have_ended_it(
    aws, cloud_with, take
):
    aws.reserve(NAME, "us-west-2a")
    cloud = cloud_with()
    token = await take(cloud)
    assert places(cloud) == (0, 0)
    aws.layer.faults.append(lambda call, _: "Terminate" in call.action and as_xml())
    await cloud.terminate(cloud.regions[0], token)
    assert places(cloud) == (0, 1)


async def test_a_place_that_comes_free_between_the_two_calls_is_counted(aws, cloud_with, take):
    aws.reserve(NAME, "us-west-2a")
    cloud = cloud_with()
    await cloud.terminate(cloud.regions[0], await take(cloud))

    def frees_after_one_call(call, serve):
        answer, aws.layer.reservations.shutdown_seconds = serve(call), 0.0
        return answer

    aws.layer.faults.append(frees_after_one_call)
    assert places(cloud) == (1, 1)


@pytest.mark.parametrize("says_when", [True, False])
async def test_a_machine_that_is_stuck_in_its_shutdown_stops_counting(
    aws, cloud_with, take, monkeypatch, says_when
):
    aws.reserve(NAME, "us-west-2a")
    cloud = cloud_with()
    await take(cloud)
    aws.layer.reservations.shutdown_seconds = float("inf")
    [node] = aws.layer.nodes
    node.end("Client.InstanceInitiatedShutdown", "User")
    if not says_when:
        node.instance._reason = "User initiated"
    for minutes, freeing in [(0, 1), (29, 1), (31, 0)]:
        then = time.time() + 60 * minutes
        monkeypatch.setattr(reservations, "time", SimpleNamespace(time=lambda then=then: then))
        assert places(cloud) == (0, freeing)


def test_a_failed_listing_of_instances_hides_no_reservation(aws, cloud_with):
    aws.reserve(NAME, "us-west-2a", 2)
    aws.fail("ec2:DescribeInstances", "UnauthorizedOperation", 403)
    assert places(cloud_with()) == (2, 0)
