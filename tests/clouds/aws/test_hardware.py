"""The request for each kind of machine. The emulator holds each against botocore's model."""

import base64
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import pytest
from moto.ec2.models.instance_types import INSTANCE_TYPES

from airflow_skynomad.clouds.aws import discovery
from airflow_skynomad.clouds.aws.connection import connect
from airflow_skynomad.clouds.aws.doctor import diagnose
from airflow_skynomad.clouds.finding import Health
from airflow_skynomad.clouds.interface import Cause, JobTag, Refused
from airflow_skynomad.policy.model import Mode, Zone

GB = 10**9
# One of each family, with its GPUs and its EFA interfaces.
TYPES = {
    "g4dn.12xlarge": (4, 1),
    "g5.xlarge": (1, 0),
    "g5g.16xlarge": (2, 0),
    "g6.12xlarge": (4, 1),
    "g6e.48xlarge": (8, 4),
    "g6f.large": (1, 0),
    "g7e.2xlarge": (1, 0),
    "gr6.8xlarge": (1, 1),
    "p4d.24xlarge": (8, 4),
    "p4de.24xlarge": (8, 4),
    "p5.48xlarge": (8, 32),
    "p5e.48xlarge": (8, 32),
    "p5en.48xlarge": (8, 16),
    "p6-b200.48xlarge": (8, 8),
    "p6-b300.48xlarge": (8, 16),
}


@pytest.fixture
def ask(aws, request_for):
    """Launches, with machines that never boot, and gives the last request."""

    async def ask(*, nodes=1, job=None, mode=Mode.SPOT, **overrides):
        cloud = connect(aws.placement(["us-west-2"], **overrides))
        request = request_for(cloud, nodes=nodes, boots=True, mode=mode)
        token = f"{len(aws.calls('ec2:RunInstances')):032x}"
        await cloud.launch(replace(request, token=token, job=job or request.job))
        sent = aws.calls("ec2:RunInstances")[-1].params
        return sent | {"UserData": base64.b64decode(sent["UserData"]).decode()}

    aws.layer.boots = False
    return ask


def efas(sent):
    return sum(key.endswith("InterfaceType") and "efa" in kind for key, kind in sent.items())


async def test_each_gpu_family_launches_alone_and_as_a_gang_with_every_setting(aws, ask, private):
    company = {"kms_key": "alias/disks", "proxy": "http://proxy:3128", **private}
    job = JobTag("j", 0.0, input_bytes=500 * GB, has_image=True)
    for name, (gpus, interfaces) in TYPES.items():
        image = {"machine_image": "ami-0000000000000086"} if name.startswith("g6f") else {}
        alone = await ask(instance_type=name, job=job, **company, **image)
        gang = await ask(instance_type=name, nodes=2, mode=Mode.ON_DEMAND, **private, **image)
        assert f'"gpus":{gpus},' in alone["UserData"], name
        assert alone["BlockDeviceMapping.1.Ebs.KmsKeyId"] == "alias/disks"
        assert (efas(alone), efas(gang), "Placement.GroupName" in alone) == (0, interfaces, False)
        assert gang["Placement.GroupName"] == f"skynomad-us-west-2a-{name}"
    assert len(aws.calls("ec2:RunInstances")) == 2 * len(TYPES)


async def test_a_gang_does_without_what_the_released_policy_and_a_default_group_lack(
    aws, ask, caplog
):
    aws.fail("ec2:CreatePlacementGroup", "UnauthorizedOperation", 403)
    sent = await ask(instance_type="p5.48xlarge", nodes=2)
    assert (efas(sent), "Placement.GroupName" in sent, len(aws.layer.nodes)) == (0, False, 2)
    assert "Launching without a placement group." in caplog.text
    assert "Launching without EFA. EFA needs a security group that names itself" in caplog.text


async def test_a_gang_leaves_a_full_placement_group_and_keeps_efa(aws, ask, private, caplog):
    aws.layer.full_placement_groups = True
    sent = await ask(instance_type="g6.12xlarge", nodes=2, **private)
    first, second = (call.params["ClientToken"] for call in aws.calls("ec2:RunInstances"))
    assert (efas(sent), "Placement.GroupName" in sent, first == second) == (1, False, False)
    assert "Launching without a placement group. aws us-west-2a refused" in caplog.text


async def test_a_public_subnet_keeps_its_address_with_one_efa(aws, ask, private, caplog):
    on = {"MapPublicIpOnLaunch": {"Value": True}}
    aws.client("ec2").modify_subnet_attribute(SubnetId=private["subnets"][0], **on)
    assert efas(await ask(instance_type="p5.48xlarge", nodes=2, **private)) == 1
    assert "gets 1 of its 32 EFA interfaces" in caplog.text
    # Its first card has no EFA, and a second interface would cost it the address.
    assert efas(await ask(instance_type="p6-b300.48xlarge", nodes=2, **private)) == 0
    assert "gets none of its 16 EFA interfaces" in caplog.text
    assert len(aws.calls("ec2:RunInstances")) == 2


def test_an_sdk_that_does_not_say_which_cards_take_an_efa_finds_the_same():
    for name in TYPES:
        network = INSTANCE_TYPES[name]["NetworkInfo"]
        bare = {key: value for key, value in network.items() if key != "NetworkCards"}
        assert discovery._efa_cards(bare) == discovery._efa_cards(network), name


@pytest.mark.parametrize(
    ("gigabytes", "overrides", "disk"),
    [
        ((100, 40), {}, ("200", None, None, True)),  # It fits on the 250 GB of local SSD.
        ((100, 40), {"kms_key": "k"}, ("310", "417", "3000", False)),  # 75 + 15 + 100 + 3 x 40
        ((0, 0), {"disk_gb": 1000}, ("1000", None, None, False)),
        ((900, 0), {"instance_type": "m5.24xlarge"}, ("990", "2000", "8000", False)),
    ],
)
async def test_the_disk_suits_the_data(ask, gigabytes, overrides, disk):
    sent = await ask(job=JobTag("j", 0.0, 1, *(size * GB for size in gigabytes)), **overrides)
    ebs = (sent.get(f"BlockDeviceMapping.1.Ebs.{k}") for k in ("VolumeSize", "Throughput", "Iops"))
    assert (*ebs, "mount_local_disks" in sent["UserData"]) == disk


async def test_a_quote_has_the_disks_price_and_its_rate(aws):
    cloud = connect(aws.placement(instance_type="m5.24xlarge"))
    [small, *_] = await cloud.quotes(JobTag("j", 0.0))
    [large, *_] = await cloud.quotes(JobTag("j", 0.0, input_bytes=900 * GB))
    assert (small.disk_usd_per_hour, small.disk_gb_per_second) == pytest.approx(
        (16 / 730, 0.131072)
    )
    assert large.disk_usd_per_hour == pytest.approx((990 * 0.08 + 1875 * 0.04 + 5000 * 0.005) / 730)


async def test_what_cannot_work_is_refused_before_any_request(aws, ask):
    with pytest.raises(Refused, match="needs a disk of 70,090 GB"):
        await ask(job=JobTag("j", 0.0, input_bytes=70_000 * GB))
    with pytest.raises(Refused, match=r"cannot drive the GPU of g6f\.large\. Set machine_image="):
        await ask(instance_type="g6f.large")
    assert aws.calls("ec2:RunInstances") == []


async def test_a_job_gets_the_release_that_it_began_on(aws, ask):
    aws.layer.image_dates = {"22.04": date(2020, 1, 1), "24.04": date.today()}
    assert (await ask())["ImageId"] == "ami-24.04"
    assert (await ask(job=JobTag("j", 0.0, image_release="22.04")))["ImageId"] == "ami-22.04"


@pytest.mark.parametrize(("days", "release"), [(30, "22.04"), (200, "24.04"), (None, "24.04")])
async def test_an_earlier_version_chose_the_older_release_while_it_was_built(
    aws, cloud, days, release
):
    started = datetime(2025, 6, 1, tzinfo=UTC)
    aws.layer.image_dates = {"22.04": days and started.date() - timedelta(days)}
    zone = Zone(cloud.regions[0], "us-west-2a", cloud.placement.instance_type)
    assert await cloud.former_image_release(zone, started.timestamp()) == release


@pytest.mark.parametrize(("vcpus", "cause"), [(0, Cause.QUOTA_TOO_LOW), (4, Cause.QUOTA)])
async def test_a_quota_that_is_too_low_is_told_from_one_that_is_in_use(aws, ask, vcpus, cause):
    aws.layer.quota_vcpus["L-3819A6DF"] = vcpus
    aws.fail("ec2:RunInstances", "MaxSpotInstanceCountExceeded")
    with pytest.raises(Refused) as raised:
        await ask()
    assert raised.value.cause is cause


async def test_launch_options_are_added_and_can_leak_nothing(aws, ask):
    aws.layer.templates["company"] = [{}]
    options = {
        "LaunchTemplate": {"LaunchTemplateName": "company"},
        "MetadataOptions": {"InstanceMetadataTags": "disabled"},
        "NetworkInterfaces": [{"DeviceIndex": 0, "AssociatePublicIpAddress": False}],
        "BlockDeviceMappings": [
            {"DeviceName": "/dev/sdf", "Ebs": {"VolumeSize": 9, "DeleteOnTermination": False}}
        ],
    }
    sent = await ask(launch_options=options)
    expected = {
        "LaunchTemplate.LaunchTemplateName": "company",
        "DisableApiTermination": "false",
        "MetadataOptions.InstanceMetadataTags": "disabled",
        "MetadataOptions.HttpTokens": "required",
        "NetworkInterface.1.AssociatePublicIpAddress": "false",
        "BlockDeviceMapping.1.DeviceName": "/dev/sda1",
        "BlockDeviceMapping.2.Ebs.DeleteOnTermination": "true",
    }
    assert {key: sent[key] for key in expected} == expected


async def test_nat_charges_are_warned_of_until_there_is_an_endpoint_for_s3(
    aws, ask, private, caplog
):
    def fixes():
        findings = diagnose(connect(aws.placement(["us-west-2"], **private)))
        return [finding.fix for finding in findings if finding.health is not Health.OK]

    await ask(**private)
    assert "bills about $0.045 for each GB" in caplog.text
    [fix] = fixes()
    words = fix.split()
    vpc, service, table = (words[words.index(flag) + 1] for flag in words[-6::2])
    for name, left in [(service.replace("s3", "dynamodb"), [fix]), (service, [])]:
        aws.client("ec2").create_vpc_endpoint(VpcId=vpc, ServiceName=name, RouteTableIds=[table])
        assert fixes() == left


def test_the_doctor_sees_a_versioned_bucket(aws):
    aws.add_route_out("us-west-2")
    aws.user_bucket("kept")
    on = {"Status": "Enabled"}
    aws.client("s3").put_bucket_versioning(Bucket="kept", VersioningConfiguration=on)
    aws.fail("s3:ListBucketVersions", "AccessDenied", 403)
    findings = diagnose(connect(aws.placement(["us-west-2"], buckets={"us-west-2": "kept"})))
    billed, secrets = (finding.detail for finding in findings if finding.health is not Health.OK)
    assert ("every deleted checkpoint stays" in billed, "secrets would stay" in secrets) == (1, 1)


def test_a_guardrail_on_a_buckets_settings_blocks_no_job(aws, cloud, caplog):
    aws.fail("s3:PutBucketPublicAccessBlock", "AccessDenied", 403)
    store = cloud.store(cloud.regions[0])
    store.put("a", b"1")
    store.copy_from(store, "a", "b")
    assert "PutPublicAccessBlock was denied" in caplog.text
    assert len(aws.calls("s3:PutLifecycleConfiguration")) == 1
    headers = aws.calls("s3:PutObject")[-1].request.headers
    assert headers["x-amz-object-annotation-directive"] == "EXCLUDE"
    assert "x-amz-object-annotation-directive" in headers["Authorization"]
