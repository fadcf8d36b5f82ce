"""This module checks that EC2 machines can reach S3 and each other. Every call blocks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from botocore.exceptions import ClientError

from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.aws.discovery import Subnet
from airflow_skynomad.clouds.finding import Finding, Health, Verdict, merged

_ADD_ROUTE = (
    "Route 0.0.0.0/0 to an internet gateway with public addresses on, or to a NAT gateway with a "
    "gateway endpoint for S3 beside it."
)


def faults(
    account: Account,
    region: str,
    subnets: Sequence[Subnet],
    group_ids: Sequence[str] | None,
    num_nodes: int,
) -> list[Finding]:
    """Return the faults in routes and security groups. Subnets with the same fault share one."""
    found = []
    for vpc in sorted({subnet.vpc for subnet in subnets}):
        tables = _in_vpc(account, region, "describe_route_tables", "RouteTables", vpc)
        found += [
            finding
            for subnet in subnets
            if subnet.vpc == vpc
            for finding in _route_findings(account, region, subnet, tables)
        ]
        groups = groups_in_use(account, region, vpc, group_ids)
        verdicts = _group_faults(vpc, groups, group_ids, num_nodes)
        found += [Finding("network", region, *verdict) for verdict in verdicts]
    return merged(found)


def _in_vpc(account: Account, region: str, operation: str, key: str, vpc: str) -> list[Any]:
    return account.pages(
        "ec2", region, operation, key, Filters=[{"Name": "vpc-id", "Values": [vpc]}]
    )


def groups_in_use(account: Account, region: str, vpc: str, ids: Sequence[str] | None) -> list[Any]:
    """Return the VPC's security groups with these `ids`, or else its default group."""
    groups = _in_vpc(account, region, "describe_security_groups", "SecurityGroups", vpc)
    return [g for g in groups if (g["GroupId"] in ids if ids else g["GroupName"] == "default")]


def route_faults(account: Account, region: str, subnet: Subnet) -> list[Finding]:
    """Return the faults in one subnet's routes to S3 and the internet."""
    tables = _in_vpc(account, region, "describe_route_tables", "RouteTables", subnet.vpc)
    return _route_findings(account, region, subnet, tables)


def _route_findings(
    account: Account, region: str, subnet: Subnet, tables: list[Any]
) -> list[Finding]:
    verdicts = _route_faults(account, region, subnet, tables)
    return [Finding("network", region, *verdict).about(subnet.id) for verdict in verdicts]


def _has_s3_endpoint(account: Account, region: str, vpc: str, routes: list[Any]) -> bool:
    """Return whether the routes reach S3 by a VPC endpoint, and not just DynamoDB, for example."""
    gateways = {route.get("GatewayId", "") for route in routes}
    try:
        endpoints = _in_vpc(account, region, "describe_vpc_endpoints", "VpcEndpoints", vpc)
    except ClientError:
        return any(gateway.startswith("vpce-") for gateway in gateways)
    return any(
        each["VpcEndpointId"] in gateways or each.get("PrivateDnsEnabled")
        for each in endpoints
        if each["ServiceName"].endswith(".s3")
    )


def _route_faults(
    account: Account, region: str, subnet: Subnet, tables: list[Any]
) -> Iterator[Verdict]:
    own = [t for t in tables if any(a.get("SubnetId") == subnet.id for a in t["Associations"])]
    main = [t for t in tables if any(a.get("Main") for a in t["Associations"])]
    routes = [r for table in own or main for r in table["Routes"] if r.get("State") != "blackhole"]
    out = next((r for r in routes if r.get("DestinationCidrBlock") == "0.0.0.0/0"), None)
    if out and "NatGatewayId" in out and not _has_s3_endpoint(account, region, subnet.vpc, routes):
        yield (
            Health.WARNING,
            "Machines reach S3 through a NAT gateway, which bills about $0.045 for each GB "
            "of inputs and checkpoints. A job's cost leaves that out.",
            f"Add a free gateway endpoint: aws ec2 create-vpc-endpoint --region {region} --vpc-id "
            f"{subnet.vpc} --service-name com.amazonaws.{region}.s3 --route-table-ids "
            + (own or main)[0]["RouteTableId"],
        )
    if out and (subnet.gives_public_address or not out.get("GatewayId", "").startswith("igw-")):
        return
    lack = "get no public address to use the gateway with" if out else "have no route out"
    if any(route.get("GatewayId", "").startswith("vpce-") for route in routes):
        detail = f"Machines {lack}, only a VPC endpoint, so nothing can be installed."
        yield Health.WARNING, detail, f"Use an image that has boto3 1.36 or later. Or: {_ADD_ROUTE}"
    else:
        yield Health.PROBLEM, f"Machines {lack}, so they cannot reach S3.", _ADD_ROUTE


def _group_faults(
    vpc: str, groups: list[Any], ids: Sequence[str] | None, num_nodes: int
) -> Iterator[Verdict]:
    used = {group["GroupId"] for group in groups}
    if absent := sorted(set(ids or ()) - used):
        yield (
            Health.PROBLEM,
            f"{vpc} has no group {', '.join(absent)}.",
            "Correct security_groups=.",
        )
        return
    names = ", ".join(sorted(used))
    if not any(_opens(rule, 443, 443) for g in groups for rule in g["IpPermissionsEgress"]):
        yield (
            Health.PROBLEM,
            f"{names} lets no HTTPS out.",
            "Add an outbound rule for TCP port 443.",
        )
    if num_nodes == 1:
        return
    # Ranks listen on ports that the kernel picks.
    for side, word in (("IpPermissions", "inbound"), ("IpPermissionsEgress", "outbound")):
        rules = [rule for group in groups for rule in group[side] if _opens(rule, 1024, 65535)]
        peers = {pair["GroupId"] for rule in rules for pair in rule["UserIdGroupPairs"]}
        if not (peers & used or any(rule["IpRanges"] for rule in rules)):
            yield (
                Health.PROBLEM,
                f"{names} does not let the nodes of a gang reach each other.",
                f"Add an {word} rule for all traffic that names the group itself.",
            )


def _opens(rule: dict[str, Any], first: int, last: int) -> bool:
    if rule["IpProtocol"] == "-1":
        return True
    return bool(rule["IpProtocol"] == "tcp" and rule["FromPort"] <= first <= last <= rule["ToPort"])
