"""This module checks that Compute Engine machines can reach the internet and each other."""

from __future__ import annotations

import ipaddress
from collections.abc import Iterator

from google.api_core.exceptions import NotFound
from google.cloud import compute_v1 as compute

from airflow_skynomad.clouds.finding import Finding, Health
from airflow_skynomad.clouds.gcp import discovery
from airflow_skynomad.clouds.gcp.clients import READ, Clients
from airflow_skynomad.clouds.gcp.cloud import GcpCloud


def check_network(cloud: GcpCloud, region: str, num_nodes: int) -> Iterator[Finding]:
    """Yield findings on a region's subnet, its internet access and a gang's firewall rules."""
    clients, placement = cloud.clients(), cloud.placement
    if (subnet := _find_subnet(cloud, region)) is None:
        fix = "Name one that exists with Gcp(subnets={...})."
        yield Finding("network", region, Health.PROBLEM, "the subnet was not found", fix)
        return
    # In a Shared VPC, the routers and the rules are in the host's project.
    host = subnet.network.partition("projects/")[2].partition("/")[0]
    if placement.external_ip or _has_nat(clients, host, region, subnet):
        yield Finding("network", region, Health.OK, f"the subnet {subnet.name} has a way out")
    else:
        has_google = subnet.private_ip_google_access
        yield Finding(
            "network",
            region,
            Health.WARNING if has_google else Health.PROBLEM,
            f"machines in {subnet.name} can reach {'only Google' if has_google else 'nothing'}, "
            "so they cannot install packages",
            "Add Cloud NAT to the network, or set Gcp(external_ip=True).",
        )
    if num_nodes > 1:
        rules = clients.sdk.firewalls.list(project=host, **READ)
        if any(_admits_peers(rule, subnet, set(placement.network_tags or ())) for rule in rules):
            yield Finding("network", region, Health.OK, "a gang's nodes can reach each other")
        else:
            yield Finding(
                "network",
                region,
                Health.WARNING,  # A firewall policy, which we do not read, may allow it.
                "no firewall rule lets a gang's nodes reach each other on every TCP port",
                f"gcloud compute firewall-rules create skynomad-{region} --project {host} "
                f"--network {subnet.network.rpartition('/')[2]} --allow tcp "
                f"--source-ranges {subnet.ip_cidr_range}",
            )


def _find_subnet(cloud: GcpCloud, region: str) -> compute.Subnetwork | None:
    clients = cloud.clients()
    if path := discovery.subnet(cloud.placement, region, clients.project):
        parts = path.split("/")
        try:
            return clients.sdk.subnetworks.get(
                project=parts[1], region=region, subnetwork=parts[-1], **READ
            )
        except NotFound:
            return None
    network = discovery.network(cloud.placement, clients.project)
    subnets = clients.sdk.subnetworks.list(project=network.split("/")[1], region=region, **READ)
    return next((subnet for subnet in subnets if subnet.network.endswith(network)), None)


def _has_nat(clients: Clients, host: str, region: str, subnet: compute.Subnetwork) -> bool:
    return any(
        nat.source_subnetwork_ip_ranges_to_nat.startswith("ALL_")
        or any(each.name == subnet.self_link for each in nat.subnetworks)
        for router in clients.sdk.routers.list(project=host, region=region, **READ)
        if router.network == subnet.network
        for nat in router.nats
    )


def _admits_peers(rule: compute.Firewall, subnet: compute.Subnetwork, tags: set[str]) -> bool:
    """Return whether a rule opens all TCP ports between nodes, as NCCL and gloo need."""
    if rule.network != subnet.network or rule.direction != "INGRESS" or rule.disabled:
        return False
    ours = ipaddress.IPv4Network(subnet.ip_cidr_range)
    from_us = tags & set(rule.source_tags) or any(
        ours.subnet_of(ipaddress.IPv4Network(source, strict=False))
        for source in rule.source_ranges
        if ":" not in source
    )
    to_us = not rule.target_tags or tags & set(rule.target_tags)
    every_port = any(
        allowed.I_p_protocol in ("all", "tcp")
        and (not allowed.ports or {"0-65535", "1-65535"} & set(allowed.ports))
        for allowed in rule.allowed
    )
    return bool(from_us and to_us and every_port)
