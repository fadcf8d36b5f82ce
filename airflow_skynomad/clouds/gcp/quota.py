"""This module compares a Compute Engine region's quotas with what a job needs."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from google.api_core.exceptions import GoogleAPICallError

from airflow_skynomad.clouds.finding import Finding, Health, QuotaNeed, merged, quota_finding
from airflow_skynomad.clouds.gcp import quota_use
from airflow_skynomad.clouds.gcp.clients import Clients
from airflow_skynomad.clouds.gcp.disks import disk_quota, plan_disk
from airflow_skynomad.clouds.gcp.prices import is_sold_as
from airflow_skynomad.clouds.interface import JobTag
from airflow_skynomad.policy.model import Mode

if TYPE_CHECKING:
    from airflow_skynomad.clouds.gcp.cloud import GcpCloud

QUOTAS_PAGE = "https://console.cloud.google.com/iam-admin/quotas"
GPUS_BY_FAMILY = "GPUS-PER-GPU-FAMILY-per-project-region"
_ON_GPU_QUOTA_ALONE = ("A2", "A3", "A4", "A4X", "G2", "G4")
"""These families need no quota for vCPUs or bundled local SSDs, except with flex-start."""
_WITH_OWN_METRIC = re.compile(r"NVIDIA_(A100|K80|P100|P4|T4|V100)")
"""Compute Engine reports a standard quota for these GPUs. Newer ones need the Cloud Quotas API."""
_WITH_OWN_CPU_METRIC = ("C2", "C2D", "C3", "M1", "M2", "M3", "N2", "N2D", "T2A", "T2D")
_SAFETY_NET = "The deadline's safety net depends on it."
_FLEX_START = "Without it, a flex-start request waits until it is dropped."


class _Quota(NamedTuple):
    name: str
    limit: float | None
    """This is the most that the quota allows, or None if that could not be read."""
    usage: float = 0.0


def check_quota(cloud: GcpCloud, region: str, num_nodes: int) -> Iterator[Finding]:
    """Yield one finding for each quota that a launch in the region draws on. This call blocks."""
    yield from merged(_RegionQuotas(cloud, region, num_nodes).findings())


def machines_allowed(cloud: GcpCloud, region: str, mode: Mode) -> float:
    """Return how many machines the quotas for their GPUs and vCPUs hold. This call blocks."""
    return _RegionQuotas(cloud, region, 1).machines_allowed(mode)


class _RegionQuotas:
    def __init__(self, cloud: GcpCloud, region: str, num_nodes: int) -> None:
        self._clients, self._placement = cloud.clients(), cloud.placement
        self._region, self._num_nodes = region, num_nodes
        self._offering = cloud.quoter.offering(region)
        self._family = self._placement.machine_type.partition("-")[0].upper()
        # The region is read last, so that its metrics replace the project's of the same name.
        self._reported = {
            each["metric"]: _Quota(each["metric"], each.get("limit", 0), each.get("usage", 0))
            for path in ("", f"regions/{region}")
            for each in self._clients.compute("GET", path).get("quotas", ())
        }
        self._is_reserved = any(
            each.fits(self._placement) and not each.obstacles for each in cloud.reservations(region)
        )

    def findings(self) -> Iterator[Finding]:
        placement, offering = self._placement, self._offering
        # A reservation holds the quota of its machines already, so the job can run without more.
        judge = partial(self._judge, is_vital=not self._is_reserved)
        has_on_demand = is_sold_as(placement.machine_type, Mode.ON_DEMAND)
        has_on_demand |= bool(placement.in_region("on_demand_price", self._region))
        for preemptible, standard in self._hardware_quotas():
            if standard:
                # Where a project has no preemptible quota, spot machines draw on the standard one.
                yield judge(preemptible if preemptible.limit else standard)
                if has_on_demand:
                    yield judge(standard, _SAFETY_NET)
            if placement.flex_start:
                yield self._judge(preemptible, _FLEX_START, is_vital=False)
        for name in ["GPUS_ALL_REGIONS"] * bool(offering.gpus) + ["CPUS_ALL_REGIONS"]:
            if name in self._reported:
                yield judge(self._reported[name])
        addresses = ["IN_USE_ADDRESSES"] * placement.external_ip
        for name in [disk_quota(placement), "INSTANCES", *addresses]:
            if name in self._reported:
                yield self._judge(self._reported[name])

    def machines_allowed(self, mode: Mode) -> float:
        quotas = [
            preemptible if mode is Mode.SPOT and preemptible.limit else standard
            for preemptible, standard in self._hardware_quotas()
            if standard
        ]
        if self._offering.gpus and "GPUS_ALL_REGIONS" in self._reported:
            quotas.append(self._reported["GPUS_ALL_REGIONS"])
        disk = plan_disk(self._placement, JobTag("", 0.0), self._offering)
        counts = (
            each.limit // quota_use.per_machine(each.name, self._offering, disk)
            for each in quotas
            if each.limit is not None and each.limit >= 0
        )
        return min(counts, default=math.inf)

    def _hardware_quotas(self) -> Iterator[tuple[_Quota, _Quota | None]]:
        """Yield the preemptible and standard quotas for a machine's GPUs, vCPUs and SSDs."""
        for family in map(_gpu_family, self._offering.gpus):
            yield self._preemptible(f"PREEMPTIBLE_{family}_GPUS"), self._standard_gpus(family)
        is_exempt = self._family in _ON_GPU_QUOTA_ALONE
        yield self._preemptible("PREEMPTIBLE_CPUS"), None if is_exempt else self._standard_cpus()
        if self._offering.local_ssds:
            ssds = None if is_exempt else self._by_vm_family("LOCAL_SSD_TOTAL_GB_PER_VM_FAMILY")
            yield self._preemptible("PREEMPTIBLE_LOCAL_SSD_GB"), ssds

    def _preemptible(self, metric: str) -> _Quota:
        if metric in self._reported:
            return self._reported[metric]
        rows = _rows(self._clients, _quota_id(metric), self._region)
        return _Quota(metric, _limit(rows[0]) if rows else None)

    def _standard_gpus(self, family: str) -> _Quota:
        own = self._reported.get(f"{family}_GPUS")
        if _WITH_OWN_METRIC.match(family):
            return own or _Quota(f"{family}_GPUS", None)
        limits = self._limits_by(GPUS_BY_FAMILY, "gpu_family")
        if own and family not in limits:
            return own
        # A row that names no family is the default for all that have no metric of their own.
        return _Quota(f"GPU_FAMILY:{family}", limits.get(family, limits.get(None)))

    def _standard_cpus(self) -> _Quota:
        if self._family in ("CUSTOM", "E2", "F1", "G1", "N1"):
            name = "CPUS"
        elif self._family in _WITH_OWN_CPU_METRIC:
            name = f"{self._family}_CPUS"
        else:
            return self._by_vm_family("CPUS_PER_VM_FAMILY")
        return self._reported.get(name) or _Quota(name, None)

    def _by_vm_family(self, metric: str) -> _Quota:
        limits = self._limits_by(_quota_id(metric), "vm_family")
        return _Quota(f"{metric}:{self._family}", limits.get(self._family, limits.get(None)))

    def _limits_by(self, quota_id: str, dimension: str) -> dict[str | None, float]:
        rows = reversed(_rows(self._clients, quota_id, self._region))
        return {row.get("dimensions", {}).get(dimension): _limit(row) for row in rows}

    def _judge(self, quota: _Quota, consequence: str = "", *, is_vital: bool = True) -> Finding:
        region = None if quota.name.endswith("ALL_REGIONS") else self._region
        page = f"{QUOTAS_PAGE}?project={self._clients.project}&service=compute.googleapis.com"
        if quota.limit is None:
            fix = (
                "Enable cloudquotas.googleapis.com and grant cloudquotas.quotas.get, or look it up "
                f"at {page}"
            )
            return Finding("quota", region, Health.WARNING, f"{quota.name} cannot be read.", fix)
        disk = plan_disk(self._placement, JobTag("", 0.0), self._offering)
        name, place = quota.name, f" in {region}" if region else ""
        need = QuotaNeed(
            name,
            quota.limit,
            self._num_nodes * quota_use.per_machine(name, self._offering, disk),
            self._placement.machine_type,
            lambda enough: f"Raise {name}{place} to at least {enough} at {page}",
            quota.usage,
            consequence,
        )
        return quota_finding(region, need, is_vital=is_vital)


def quota_info(clients: Clients, quota_id: str) -> Any:
    """Return what the Cloud Quotas API has on one of Compute Engine's quotas. This call blocks."""
    service = f"projects/{clients.project}/locations/global/services/compute.googleapis.com"
    return clients.ask("cloudquotas", f"{service}/quotaInfos/{quota_id}")


def _quota_id(metric: str) -> str:
    return f"{metric.replace('_', '-')}-per-project-region"


def _gpu_family(accelerator: str) -> str:
    """Return a GPU's name as quotas spell it. Only the A100 keeps its memory size there."""
    name = accelerator.replace("-tesla", "").replace("-", "_").upper()
    return name if "A100" in name else re.sub(r"_\d+GB", "", name)


def _rows(clients: Clients, quota_id: str, region: str) -> list[Any]:
    """Return a quota's rows for a region, the most specific first, or none if it is unreadable."""
    try:
        rows = quota_info(clients, quota_id).get("dimensionsInfos", ())
    except (GoogleAPICallError, OSError):
        return []
    return [row for row in rows if region in row.get("applicableLocations", ())]


def _limit(row: Any) -> float:
    return float(row.get("details", {}).get("value", 0))
