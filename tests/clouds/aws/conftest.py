import time

import pytest

from airflow_skynomad.agent.protocol import Boot, Mailbox
from airflow_skynomad.clouds.aws.connection import connect
from airflow_skynomad.clouds.interface import JobTag, Request
from airflow_skynomad.policy.model import Mode, Zone
from tests.fakes.aws import FakeAws


@pytest.fixture
def aws(tmp_path, monkeypatch):
    with FakeAws(tmp_path) as fake:
        for name, value in fake.env.items():
            monkeypatch.setenv(name, value)
        yield fake


@pytest.fixture
def cloud(aws):
    return connect(aws.placement())


@pytest.fixture
def job():
    return JobTag("train-1", 0.0)


@pytest.fixture
def request_for(job):
    """A probe in us-west-2a, unless told otherwise."""

    def request_for(cloud, token="a", *, mode=Mode.SPOT, nodes=1, boots=False, job=job):
        zone, boot = Zone(cloud.regions[0], "us-west-2a", cloud.placement.instance_type), None
        if boots:
            url = cloud.store(zone.region).url
            boot = Boot(url, Mailbox("j/", 1), int(time.time()) + 90, 0.2, num_nodes=nodes)
        return Request(job, token * 32, zone, mode, nodes, boot, 1000.0)

    return request_for


@pytest.fixture
def private(aws):
    """A subnet behind a NAT gateway, and a group that admits EFA."""
    ec2 = aws.client("ec2")
    vpc = ec2.create_vpc(CidrBlock="10.0.0.0/16")["Vpc"]["VpcId"]
    subnet = ec2.create_subnet(VpcId=vpc, CidrBlock="10.0.0.0/24", AvailabilityZone="us-west-2a")
    subnet = subnet["Subnet"]["SubnetId"]
    nat = ec2.create_nat_gateway(SubnetId=subnet, ConnectivityType="private")["NatGateway"]
    [table] = ec2.describe_route_tables(Filters=[{"Name": "vpc-id", "Values": [vpc]}])[
        "RouteTables"
    ]
    route = {"DestinationCidrBlock": "0.0.0.0/0", "NatGatewayId": nat["NatGatewayId"]}
    ec2.create_route(RouteTableId=table["RouteTableId"], **route)
    group = ec2.create_security_group(GroupName="g", Description="g", VpcId=vpc)["GroupId"]
    itself = [{"IpProtocol": "-1", "UserIdGroupPairs": [{"GroupId": group}]}]
    ec2.authorize_security_group_ingress(GroupId=group, IpPermissions=itself)
    ec2.authorize_security_group_egress(GroupId=group, IpPermissions=itself)
    return {"subnets": [subnet], "security_groups": [group]}
