"""A company's launch template adds to a launch, and can undo nothing that a job depends on."""

import pytest

from airflow_skynomad.clouds.aws.connection import connect
from airflow_skynomad.clouds.interface import Cause, Refused
from tests.fakes.aws.wire import numbered

KEPT = {"DeviceName": "/dev/sdf", "Ebs": {"VolumeSize": 9, "DeleteOnTermination": False}}


@pytest.fixture
def launch(aws, request_for):
    """Launches with a template of this data, and gives the request as EC2 then sees it."""

    async def launch(data, *, boots=True, **options):
        aws.layer.templates.setdefault("company", []).append(data)
        options = {"LaunchTemplate": {"LaunchTemplateName": "company"}} | options
        cloud = connect(aws.placement(["us-west-2"], launch_options=options))
        await cloud.launch(request_for(cloud, "abcdef"[len(aws.layer.nodes)], boots=boots))
        return aws.layer.templates.applied(aws.calls("ec2:RunInstances")[-1].params)

    aws.layer.boots = False
    return launch


async def test_a_templates_volume_keeps_its_size_and_ends_with_its_machine(aws, launch):
    sent = await launch({"BlockDeviceMappings": [KEPT], "DisableApiStop": True, "KeyName": "ops"})
    sizes = {v["DeviceName"]: v["Ebs.VolumeSize"] for v in numbered(sent, "BlockDeviceMapping")}
    assert sizes == {"/dev/sda1": "200", "/dev/sdf": "9"}
    assert (aws.layer.kept_volumes, sent["DisableApiStop"], sent["KeyName"]) == ([], "false", "ops")


async def test_a_version_that_is_published_after_the_template_was_read_is_not_launched(aws, launch):
    await launch({})
    sent = await launch({"BlockDeviceMappings": [KEPT]})
    assert (sent["LaunchTemplate.Version"], aws.layer.kept_volumes) == ("1", [])


async def test_a_template_that_cannot_be_read_is_used_with_a_warning(aws, launch, caplog):
    aws.fail("ec2:DescribeLaunchTemplateVersions", "UnauthorizedOperation", 403)
    await launch({"BlockDeviceMappings": [KEPT]})
    assert aws.layer.kept_volumes == ["/dev/sdf"]
    assert "DeleteOnTermination=false would outlive each machine" in caplog.text


async def test_a_templates_interface_goes_into_the_launchs_subnet_and_ends_with_it(aws, launch):
    theirs = {"DeviceIndex": 0, "DeleteOnTermination": False}
    sent = await launch({"NetworkInterfaces": [theirs | {"AssociatePublicIpAddress": False}]})
    [interface] = numbered(sent, "NetworkInterface")
    assert (interface["DeleteOnTermination"], interface["AssociatePublicIpAddress"]) == (
        "true",
        "false",
    )
    assert (interface["SubnetId"], "SubnetId" in sent) == (
        aws.layer.nodes[0].instance.subnet_id,
        False,
    )


@pytest.mark.parametrize("boots", [True, False])
async def test_no_machine_runs_as_the_templates_role(launch, boots):
    sent = await launch({"IamInstanceProfile": {"Name": "admin"}}, boots=boots)
    assert sent["IamInstanceProfile.Name"] == "skynomad-machine"


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ({"InstanceMarketOptions": {"MarketType": "spot"}}, {}, "sets InstanceMarketOptions"),
        ({"Placement": {"AvailabilityZone": "us-west-2b"}}, {}, "sets Placement.AvailabilityZone"),
        ({"NetworkInterfaces": [{"SubnetId": "subnet-0"}]}, {}, "into the default VPC"),
        ({}, {"LaunchTemplate": "company"}, "Give a dict"),
        ({}, {"LaunchTemplate": {"LaunchTemplateName": "typo"}}, "NotFound"),
    ],
)
async def test_a_template_that_cannot_serve_is_refused(aws, launch, data, options, words):
    with pytest.raises(Refused, match=words) as refusal:
        await launch(data, **options)
    assert (refusal.value.cause, aws.calls("ec2:RunInstances")) == (Cause.INVALID, [])
