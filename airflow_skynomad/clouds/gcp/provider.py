"""This module registers Google Cloud as a cloud."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING
from urllib.parse import quote

from airflow_skynomad.clouds.provider import Provider, needs_extra
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.placements.gcp import Gcp

if TYPE_CHECKING:
    from airflow_skynomad.clouds.finding import Finding
    from airflow_skynomad.clouds.gcp.cloud import GcpCloud
    from airflow_skynomad.clouds.setup import Setup, SetupOptions
    from airflow_skynomad.policy.model import Region, Zone

_CONSOLE = "https://console.cloud.google.com"
_G2_GPUS = {24: 2, 48: 4, 96: 8}
"""This maps a G2 machine's vCPUs to its number of GPUs. Every other size has one GPU."""


class GcpProvider(Provider[Gcp]):
    """This provider runs jobs on Compute Engine, and keeps their data in Cloud Storage."""

    placement = Gcp
    url_scheme = "gs"
    empty_connections = {Gcp.conn_id: "google-cloud-platform://"}  # noqa: RUF012
    setup_flags = ("project",)

    def connect(self, placement: Gcp, account: str | None) -> GcpCloud:
        with needs_extra(Gcp, "google"):
            from airflow_skynomad.clouds.gcp.connection import connect
        return connect(placement, account)

    def account_of(self, placement: Gcp) -> str:
        with needs_extra(Gcp, "google"):
            from airflow_skynomad.clouds.gcp.connection import account_of
        return account_of(placement)

    def diagnose(self, cloud: GcpCloud, num_nodes: int) -> Iterable[Finding]:
        from airflow_skynomad.clouds.gcp.doctor import diagnose

        return diagnose(cloud, num_nodes)

    def setup(self, options: SetupOptions) -> Setup:
        cloud = self.connect(_any_machine(options.conn_id, options.project), None)
        from airflow_skynomad.clouds.gcp.setup.steps import GcpSetup

        return GcpSetup(cloud, options.airflow_identity)

    def setup_template(self, options: SetupOptions) -> str | None:
        from airflow_skynomad.clouds.gcp.setup.templates import terraform

        if options.format == "cloudformation":
            raise BadArgument("CloudFormation is for AWS. Use --format terraform.")
        return terraform() if options.format else None

    def storage_placement(self, conn_id: str | None, region: Region | None) -> Gcp:
        # Opening a bucket's URL needs no project, and the connection may not name one.
        if region is None:
            return _any_machine(conn_id, "no-project")
        own, project = _connection_and_project(region)
        return _any_machine(conn_id or own, project, region.name)

    def connection_flags(self, region: Region) -> list[str]:
        return ["--gcp-conn-id", _connection_and_project(region)[0]]

    def quota_family(self, machine_type: str) -> tuple[str, int] | None:
        if not (match := re.fullmatch(r"(\w+-[a-z]+)-(\d+)g?", machine_type)):
            return None
        family, size = match[1], int(match[2])
        return family, _G2_GPUS.get(size, 1) if family == "g2-standard" else size

    def machine_link(self, zone: Zone, token: str) -> str:
        _, project = _connection_and_project(zone.region)
        url = f"{_CONSOLE}/compute/instancesDetail/zones/{zone.name}/instances/skynomad-{token}-0"
        return f"{url}?project={quote(project)}" if project else url

    def bucket_link(self, bucket: str, prefix: str) -> str:
        return f"{_CONSOLE}/storage/browser/{bucket}/{prefix}"


def _connection_and_project(region: Region) -> tuple[str, str]:
    conn_id, _, project = region.account.partition("/")
    return conn_id, project


def _any_machine(conn_id: str | None, project: str | None, region: str = "us-central1") -> Gcp:
    return Gcp("e2-small", [region], conn_id or Gcp.conn_id, project=project or None)
