import asyncio
import re
import subprocess
import time
from dataclasses import replace

import pytest
from botocore.exceptions import ClientError

from airflow_skynomad.clouds import calls
from airflow_skynomad.clouds.aws import cloud as aws_cloud
from airflow_skynomad.clouds.aws import known_launches
from airflow_skynomad.clouds.aws.connection import connect
from airflow_skynomad.clouds.interface import Cause, JobTag, Refused, State
from airflow_skynomad.policy.model import Mode
from tests.fakes.aws.wire import as_xml

A = "a" * 32


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(aws_cloud, "CONSISTENCY_PAUSES", (0.0,) * 4)


async def test_a_launch_is_tagged_locked_down_and_made_once(aws, request_for):
    cloud = connect(aws.placement(tags={"team": "vision"}, disk_gb=300))
    request = request_for(cloud, boots=True)
    await cloud.launch(request)
    await connect(cloud.placement).launch(request)
    first, second = (call.params for call in aws.calls("ec2:RunInstances"))
    assert first == second
    await cloud.launch(replace(request, longest_seconds=5.0))
    assert len(aws.layer.nodes) == 1
    assert (
        first.items()
        >= {
            "ImageId": "ami-0000000000000086",
            "InstanceMarketOptions.SpotOptions.SpotInstanceType": "one-time",
            "InstanceInitiatedShutdownBehavior": "terminate",
            "IamInstanceProfile.Name": "skynomad-machine",
            "MetadataOptions.HttpTokens": "required",
            "MetadataOptions.HttpPutResponseHopLimit": "2",
            "BlockDeviceMapping.1.DeviceName": "/dev/sda1",
            "BlockDeviceMapping.1.Ebs.VolumeSize": "300",
            "BlockDeviceMapping.1.Ebs.Encrypted": "true",
            "BlockDeviceMapping.1.Ebs.DeleteOnTermination": "true",
        }.items()
    )
    (volume,) = aws.client("ec2").describe_volumes()["Volumes"]
    assert {tag["Key"]: tag["Value"] for tag in volume["Tags"]} == {
        "Name": "skynomad-train-1",
        "team": "vision",
        "skynomad-job": "train-1",
        "skynomad-token": A,
        "skynomad-nodes": "1",
        "skynomad-expires": str(request.boot.expires_at + 1000),
    }


async def test_a_probe_boots_no_job_and_ends_itself(aws, request_for):
    aws.layer.probe_boot_seconds = 0
    cloud = connect(aws.placement(instance_type="g5g.xlarge"))
    await cloud.launch(request_for(cloud))
    ask = aws.calls("ec2:RunInstances")[0].params
    assert ask["ImageId"] == "ami-0000000000000a64"
    assert "skynomad-expires" not in ask.values()
    assert "IamInstanceProfile.Name" not in ask
    assert "python" not in aws.scripts[0]
    async with asyncio.timeout(60):
        while aws.alive:  # noqa: ASYNC110
            await asyncio.sleep(0.05)


async def test_each_refusal_has_its_cause_and_its_way_out_after_one_call(aws, cloud, request_for):
    refusals = [
        ("InsufficientInstanceCapacity", 500, Cause.NO_CAPACITY, "refused 1 x g5.xlarge spot"),
        ("MaxSpotInstanceCountExceeded", 400, Cause.QUOTA, "All G and VT Spot Instance Requests"),
        ("InsufficientFreeAddressesInSubnet", 400, Cause.QUOTA, "subnets="),
        ("Unsupported", 400, Cause.NOT_OFFERED, "zones="),
        ("UnauthorizedOperation", 403, Cause.CREDENTIALS, "policy that `skynomad setup aws` makes"),
        ("InvalidGroup.NotFound", 400, Cause.INVALID, "skynomad doctor"),
    ]
    for code, status, cause, words in refusals:
        aws.fail("ec2:RunInstances", code, status, times=1)
        with pytest.raises(Refused, match=words) as raised:
            await cloud.launch(request_for(cloud))
        assert raised.value.cause is cause
    assert len(aws.calls("ec2:RunInstances")) == len(refusals)


async def test_a_wrong_setting_is_refused_by_its_name(aws, request_for):
    for name, value in [("machine_image", "ami-1"), ("disk_gb", 20), ("instance_profile", "x")]:
        cloud = connect(aws.placement(**{name: value}))
        with pytest.raises(Refused, match=f"{name}=") as raised:
            await cloud.launch(request_for(cloud, boots=True))
        assert raised.value.cause is Cause.INVALID


async def test_an_error_that_may_have_launched_is_no_refusal(aws, cloud, request_for, job):
    assert await cloud.machines(job, cloud.regions[0]) == []
    aws.fail("ec2:RunInstances", "InternalError", 500, after_doing=True)
    with pytest.raises(ClientError):
        await cloud.launch(request_for(cloud))
    assert [group.token for group in await cloud.machines(job, cloud.regions[0])] == [A]


async def test_one_listing_serves_all_jobs_and_tells_a_preemption(aws, cloud, request_for):
    jobs, began = [JobTag(name, 0.0) for name in "abc"], int(time.time())
    for job, mode in zip(jobs, [Mode.SPOT, Mode.ON_DEMAND, Mode.ON_DEMAND], strict=True):
        await cloud.launch(request_for(cloud, job.key, job=job, mode=mode))
    aws.preempt(notice_seconds=0)
    await cloud.terminate(cloud.regions[0], "c" * 32)
    found = [(await connect(cloud.placement).machines(job, cloud.regions[0]))[0] for job in jobs]
    assert [group.state for group in found] == [State.PREEMPTED, State.ALIVE, State.ENDED]
    assert began <= found[0].ended_at <= time.time()
    assert len(aws.calls("ec2:DescribeInstances")) == 1


async def test_a_new_process_ends_what_lingers_though_listings_lag(aws, cloud, request_for, job):
    await cloud.launch(request_for(cloud, nodes=2))
    await cloud.launch(request_for(cloud, "b"))
    aws.client("ec2").terminate_instances(InstanceIds=[aws.layer.nodes[0].instance.id])
    group = (await cloud.machines(job, cloud.regions[0]))[0]
    assert (group.state, group.lingers) == (State.ENDED, True)
    stale = [as_xml(reservationSet=[])]
    aws.layer.faults.append(lambda c, _: c.action.endswith("Instances") and stale and stale.pop())
    aws.fail("ec2:TerminateInstances", "InvalidInstanceID.NotFound", times=2)
    for token in (A, A, "f" * 32):
        calls.reset()
        await connect(cloud.placement).terminate(cloud.regions[0], token)
        assert aws.alive == {"b" * 32}


async def test_a_machine_too_new_to_end_is_not_reported_ended(aws, cloud, request_for):
    await cloud.launch(request_for(cloud))
    aws.fail("ec2:TerminateInstances", "InvalidInstanceID.NotFound")
    with pytest.raises(TimeoutError, match="does not know i-"):
        await cloud.terminate(cloud.regions[0], A)


async def test_a_machine_too_new_to_end_is_in_doubt_for_a_while(
    aws, cloud, request_for, monkeypatch
):
    await cloud.launch(request_for(cloud))
    aws.layer.faults.append(
        lambda call, _: call.action == "ec2:DescribeInstances" and as_xml(reservationSet=[])
    )
    aws.fail("ec2:TerminateInstances", "InvalidInstanceID.NotFound")
    for _ in range(2):
        with pytest.raises(TimeoutError, match="does not know i-"):
            await cloud.terminate(cloud.regions[0], A)
    monkeypatch.setattr(known_launches, "UNLISTED_SECONDS", 0.0)
    await cloud.terminate(cloud.regions[0], A)


async def test_a_machine_powers_off_at_any_later_boot(aws, cloud, request_for):
    await cloud.launch(request_for(cloud, boots=True))
    [node] = aws.layer.nodes
    async with asyncio.timeout(60):
        while not (node.machine and (node.machine.folder / "disk/booted").exists()):  # noqa: ASYNC110
            await asyncio.sleep(0.05)
    assert not node.machine.is_powered_off
    [script] = (node.machine.folder / "per-boot").iterdir()
    await asyncio.to_thread(subprocess.run, [script], check=True)
    assert node.machine.is_powered_off


async def test_an_images_other_volumes_are_deleted_with_the_machine(aws, cloud, request_for):
    disks = [
        {"deviceName": "/dev/sda1", "ebs": {"volumeSize": 75, "deleteOnTermination": "false"}},
        {"deviceName": "/dev/sdb", "virtualName": "ephemeral0"},
        {"deviceName": "/dev/sdf", "ebs": {"volumeSize": 1000, "deleteOnTermination": "false"}},
    ]
    image = {"architecture": "x86_64", "rootDeviceName": "/dev/sda1", "blockDeviceMapping": disks}
    aws.layer._DescribeImages = lambda call: as_xml(imagesSet=[image | {"imageId": "ami-1"}])
    aws.fail("ec2:RunInstances", "InsufficientInstanceCapacity", 500)  # moto wants every size.
    with pytest.raises(Refused):
        await cloud.launch(request_for(cloud))
    [ask] = (call.params for call in aws.calls("ec2:RunInstances"))
    assert {key: value for key, value in ask.items() if re.match(r"Block\w+\.[^1]", key)} == {
        "BlockDeviceMapping.2.DeviceName": "/dev/sdf",
        "BlockDeviceMapping.2.Ebs.DeleteOnTermination": "true",
    }


async def test_a_denial_for_an_id_that_has_no_tags_yet_is_not_the_last_word(
    aws, cloud, request_for
):
    await cloud.launch(request_for(cloud))
    aws.fail("ec2:TerminateInstances", "UnauthorizedOperation", 403, times=1)
    await cloud.terminate(cloud.regions[0], A)
    assert aws.alive == set()


async def test_a_denial_for_a_listed_machine_is_raised(aws, cloud, request_for):
    await cloud.launch(request_for(cloud))
    aws.fail("ec2:TerminateInstances", "UnauthorizedOperation", 403)
    with pytest.raises(ClientError, match="UnauthorizedOperation"):
        await cloud.terminate(cloud.regions[0], A)
