import pytest

from airflow_skynomad.clouds.aws.doctor import diagnose
from airflow_skynomad.clouds.finding import Health
from airflow_skynomad.connections.aws import connect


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
    checks = "credentials permissions quota image network buckets prices"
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
    assert "quota is 3 and the job needs 4" in found[2].detail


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
