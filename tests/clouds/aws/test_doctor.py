import re

import pytest

from airflow_skynomad.clouds.aws.connection import connect
from airflow_skynomad.clouds.aws.doctor import diagnose
from airflow_skynomad.clouds.finding import Health

SPOT_QUOTA, ON_DEMAND_QUOTA = "L-3819A6DF", "L-DB2E81BA"


@pytest.fixture
def complaints(aws):
    aws.add_route_out("us-west-2")

    def complaints(num_nodes=1, **overrides):
        findings = diagnose(connect(aws.placement(["us-west-2"], **overrides)), num_nodes)
        return [finding for finding in findings if finding.health is not Health.OK]

    return complaints


def test_a_sound_account_passes_and_is_left_as_it_was(aws, complaints):
    findings = list(diagnose(connect(aws.placement(["us-west-2"]))))
    assert {finding.health for finding in findings} == {Health.OK}
    checks = "credentials permissions quota image disks network buckets prices"
    assert {finding.check for finding in findings} == set(checks.split())
    assert (aws.layer.nodes, aws.client("s3").list_buckets()["Buckets"]) == ([], [])


def test_bad_credentials_are_the_only_finding(aws, cloud):
    aws.fail("sts:GetCallerIdentity", "InvalidClientTokenId", 403)
    assert [(f.check, f.health) for f in diagnose(cloud)] == [("credentials", Health.PROBLEM)]


def test_each_fault_is_found_once_with_its_fix(aws, complaints):
    aws.layer.quota_vcpus["L-3819A6DF"] = 3
    aws.fail("pricing:GetProducts", "AccessDeniedException")
    found = complaints(instance_profile="x", machine_image="ami-1", buckets={"us-west-2": "typo"})
    expected = [
        ("permissions", Health.PROBLEM, "instance_profile="),
        ("image", Health.PROBLEM, "machine_image="),
        ("quota", Health.WARNING, "All G and VT Spot Instance Requests"),
        ("buckets", Health.PROBLEM, "buckets="),
        ("prices", Health.WARNING, "on_demand_price="),
    ]
    for finding, (check, health, words) in zip(found, expected, strict=True):
        assert (finding.check, finding.health, words in finding.fix) == (check, health, True)
    assert "has a limit of 3. A launch takes 4, and a move twice that." in found[2].detail


def test_a_denied_dry_run_is_a_problem(aws, complaints):
    aws.fail("ec2:RunInstances", "UnauthorizedOperation", 403)
    assert [(f.check, f.health) for f in complaints()] == [("permissions", Health.PROBLEM)]


def test_a_gang_needs_a_route_out_and_an_open_group(aws, complaints):
    ec2 = aws.client("ec2")
    vpc = ec2.create_vpc(CidrBlock="10.0.0.0/16")["Vpc"]["VpcId"]
    subnet = ec2.create_subnet(VpcId=vpc, CidrBlock="10.0.0.0/24", AvailabilityZone="us-west-2a")
    group = ec2.create_security_group(GroupName="g", Description="g", VpcId=vpc)["GroupId"]
    network = {"subnets": [subnet["Subnet"]["SubnetId"]], "security_groups": [group]}
    route, rule = complaints(2, **network)
    assert ("no route out" in route.detail, "inbound rule" in rule.fix) == (True, True)
    itself = {"IpProtocol": "-1", "UserIdGroupPairs": [{"GroupId": group}]}
    ec2.authorize_security_group_ingress(GroupId=group, IpPermissions=[itself])
    assert complaints(2, **network) == [route]


def test_the_advised_quota_lets_a_gang_move_while_its_old_machines_still_count(aws, complaints):
    aws.layer.quota_vcpus = {SPOT_QUOTA: 24, ON_DEMAND_QUOTA: 48}
    [quota] = (each for each in complaints(3, instance_type="g5.2xlarge") if each.check == "quota")
    assert quota.health is Health.WARNING
    assert quota.fix.endswith(f"--quota-code {SPOT_QUOTA} --desired-value 48")  # 2 x 3 x 8 vCPUs


def test_an_instance_profile_of_another_account_is_not_taken_for_ours(complaints):
    [found] = complaints(
        instance_profile="arn:aws:iam::999999999999:instance-profile/skynomad-machine"
    )
    assert (found.health, "not in the connection's account" in found.detail) == (Health.PROBLEM, 1)


KEY = "arn:aws:kms:us-west-2:123456789012:key/company"


@pytest.mark.parametrize(
    ("state", "health", "words"),
    [
        ("PendingDeletion", Health.PROBLEM, "Its state is PendingDeletion"),
        (None, Health.PROBLEM, "us-west-2 has no such key"),
        ("denied", Health.WARNING, "The connection may not use it"),
    ],
)
async def test_a_default_disk_key_that_cannot_be_used_is_named_before_and_after_a_launch(
    aws, complaints, request_for, job, state, health, words
):
    keys = aws.layer.keys
    keys.default = KEY
    assert complaints() == []
    if state == "denied":
        keys.denied.add(KEY)
    else:
        keys.states[KEY] = state
    [found] = complaints()
    assert (found.check, found.health) == ("disks", health)
    assert f"the account's default key for EBS, {KEY}. {words}" in found.detail
    assert complaints(kms_key="alias/aws/ebs") == []

    cloud = connect(aws.placement(["us-west-2"]))
    await cloud.launch(request_for(cloud))
    [group] = await cloud.machines(job, cloud.regions[0])
    assert "the account's default key for EBS. `skynomad doctor` checks" in group.reason


def test_every_key_that_a_launch_would_use_is_checked(aws, complaints):
    aws.layer.keys.states = dict.fromkeys(["alias/named", "alias/boot", "alias/data"], "Disabled")
    volumes = [
        {"DeviceName": device, "Ebs": {"Encrypted": True, "KmsKeyId": key}}
        for device, key in [("/dev/sda1", "alias/boot"), ("/dev/sdf", "alias/data")]
    ]
    aws.layer.templates["company"] = [{"BlockDeviceMappings": volumes}]
    template = {"launch_options": {"LaunchTemplate": {"LaunchTemplateName": "company"}}}
    for overrides, keys in [({}, "boot data"), ({"kms_key": "alias/named"}, "named data")]:
        found = " ".join(each.detail for each in complaints(**template, **overrides))
        assert re.findall(r"alias/(\w+)", found) == keys.split()


def test_a_policy_that_cannot_read_the_default_key_is_told_to_be_renewed(aws, complaints):
    aws.fail("ec2:GetEbsDefaultKmsKeyId", "UnauthorizedOperation", 403)
    [found] = complaints()
    assert (found.health, "skynomad setup aws" in found.fix) == (Health.WARNING, True)
