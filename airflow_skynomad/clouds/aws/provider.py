"""This module registers AWS as a cloud."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING
from urllib.parse import quote

from airflow_skynomad.clouds.provider import Provider, needs_extra
from airflow_skynomad.placements.aws import Aws, console_host

if TYPE_CHECKING:
    from airflow_skynomad.clouds.aws.cloud import AwsCloud
    from airflow_skynomad.clouds.finding import Finding
    from airflow_skynomad.clouds.setup import Setup, SetupOptions
    from airflow_skynomad.policy.model import Region, Zone


class AwsProvider(Provider[Aws]):
    """This provider runs jobs on EC2, and keeps their data in S3."""

    placement = Aws
    url_scheme = "s3"
    empty_connections = {Aws.conn_id: "aws://"}  # noqa: RUF012
    setup_flags = ("region",)

    def connect(self, placement: Aws, account: str | None) -> AwsCloud:
        with needs_extra(Aws, "amazon"):
            from airflow_skynomad.clouds.aws.connection import connect
        return connect(placement, account)

    def account_of(self, placement: Aws) -> str:
        with needs_extra(Aws, "amazon"):
            from airflow_skynomad.clouds.aws.connection import account_of
        return account_of(placement)

    def diagnose(self, cloud: AwsCloud, num_nodes: int) -> Iterable[Finding]:
        from airflow_skynomad.clouds.aws.doctor import diagnose

        return diagnose(cloud, num_nodes)

    def setup(self, options: SetupOptions) -> Setup:
        # IAM is global, so any region of the account's partition will do.
        cloud = self.connect(_any_machine(options.conn_id, options.region), None)
        from airflow_skynomad.clouds.aws.setup.steps import AwsSetup

        return AwsSetup(cloud, options.airflow_identity)

    def setup_template(self, options: SetupOptions) -> str | None:
        from airflow_skynomad.clouds.aws.setup.templates import cloudformation, terraform

        write = {"terraform": terraform, "cloudformation": cloudformation}.get(options.format or "")
        return write() if write else super().setup_template(options)

    def storage_placement(self, conn_id: str | None, region: Region | None) -> Aws:
        if region is None:
            return _any_machine(conn_id, None)
        return _any_machine(conn_id or region.account, region.name)

    def connection_flags(self, region: Region) -> list[str]:
        return ["--aws-conn-id", region.account]

    def quota_family(self, machine_type: str) -> tuple[str, int] | None:
        from airflow_skynomad.clouds.aws.quotas import quota_of
        from airflow_skynomad.policy.model import Mode

        if not (match := re.fullmatch(r".+\.(?:large|(\d*)xlarge)", machine_type)):
            return None
        quota = quota_of(machine_type, Mode.SPOT)
        vcpus = 2 if match[1] is None else 4 * int(match[1] or 1)
        return quota.code if quota else machine_type.partition(".")[0], vcpus

    def machine_link(self, zone: Zone, token: str) -> str:
        region = zone.region.name
        return (
            f"https://{console_host(region)}/ec2/home?region={quote(region)}"
            f"#Instances:tag:skynomad-token={token}"
        )

    def bucket_link(self, bucket: str, prefix: str) -> str:
        folder = f"?prefix={prefix}/" if prefix else ""
        return f"https://console.aws.amazon.com/s3/buckets/{bucket}{folder}"


def _any_machine(conn_id: str | None, region: str | None) -> Aws:
    return Aws("t3.micro", [region or "us-east-1"], conn_id or Aws.conn_id)
