"""This module registers Kubernetes as a cloud."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from airflow_skynomad.clouds.provider import Provider, needs_extra
from airflow_skynomad.placements.kinds import provider_of_url
from airflow_skynomad.placements.kubernetes import Kubernetes

if TYPE_CHECKING:
    from airflow_skynomad.clouds.finding import Finding
    from airflow_skynomad.clouds.kubernetes.cloud import KubernetesCloud
    from airflow_skynomad.clouds.setup import Setup, SetupOptions
    from airflow_skynomad.policy.model import Region


class KubernetesProvider(Provider[Kubernetes]):
    """This provider runs jobs as pods, and keeps their data in a bucket that the user names."""

    placement = Kubernetes
    setup_flags = ("namespace",)

    def connect(self, placement: Kubernetes, account: str | None) -> KubernetesCloud:
        with needs_extra(Kubernetes, "kubernetes"):
            from airflow_skynomad.clouds.kubernetes.connection import connect
        return connect(placement)

    def diagnose(self, cloud: KubernetesCloud, num_nodes: int) -> Iterable[Finding]:
        from airflow_skynomad.clouds.kubernetes.doctor import diagnose

        return diagnose(cloud, num_nodes)

    def setup(self, options: SetupOptions) -> Setup:
        with needs_extra(Kubernetes, "kubernetes"):
            from airflow_skynomad.clouds.kubernetes.connection import api_of
        from airflow_skynomad.clouds.kubernetes.setup import ClusterSetup

        return ClusterSetup(api_of(options.conn_id or Kubernetes.conn_id)(), options)

    def setup_template(self, options: SetupOptions) -> str | None:
        from airflow_skynomad.clouds.kubernetes.roles import as_yaml

        return super().setup_template(options) or as_yaml(options)

    def storage_placement(self, conn_id: str | None, region: Region | None) -> Kubernetes:
        assert region, "a cluster has no URLs of its own"
        own, bucket_conn_id, bucket = region.account.split("/", 2)
        namespace = region.name.partition("/")[2]
        return Kubernetes(
            bucket=bucket, namespace=namespace, conn_id=own, bucket_conn_id=bucket_conn_id
        )

    def connection_flags(self, region: Region) -> list[str]:
        _, conn_id, bucket = region.account.split("/", 2)
        storage = provider_of_url(bucket)
        return storage.connection_flags(region._replace(account=conn_id)) if storage else []
