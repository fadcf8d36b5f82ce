"""The doctor's check of a region's quotas against what a job needs."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from google.api_core.exceptions import GoogleAPICallError

from airflow_skynomad.clouds.finding import Finding, Health
from airflow_skynomad.clouds.gcp.clients import Clients
from airflow_skynomad.clouds.gcp.cloud import GcpCloud
from airflow_skynomad.clouds.gcp.disks import disk_quota
from airflow_skynomad.clouds.gcp.prices import has_form
from airflow_skynomad.policy.model import Mode

QUOTAS_PAGE = "https://console.cloud.google.com/iam-admin/quotas"
_ON_GPU_QUOTA_ALONE = ("A2", "A3", "A4", "A4X", "G2", "G4")
_WITH_OWN_METRIC = re.compile(r"NVIDIA_(A100|K80|P100|P4|T4|V100)")
"""Later GPUs have their standard quota only by family, which Compute Engine does not report."""
_BY_FAMILY = "GPUS-PER-GPU-FAMILY-per-project-region"


class _Quota(NamedTuple):
    name: str
    limit: float
    usage: float = 0.0


def check_quota(cloud: GcpCloud, region: str, num_nodes: int) -> Iterator[Finding]:
    clients, placement = cloud.clients(), cloud.placement
    offering = cloud.quoter.offering(region)
    family = placement.machine_type.partition("-")[0].upper()
    quotas = {
        each["metric"]: _Quota(each["metric"], each.get("limit", 0), each.get("usage", 0))
        for path in (f"regions/{region}", "")
        for each in clients.compute("GET", path).get("quotas", ())
    }
    judge = partial(_judge, clients.project, region)
    for mode in (mode for mode in Mode if has_form(placement.machine_type, mode)):
        for gpu, count in offering.gpus.items():
            name = _gpu_family(gpu)
            found = _gpu_quota(clients, quotas, region, name, mode)
            yield judge(mode, count * num_nodes, found, f"{name} GPUs")
            if placement.flex_start and mode is Mode.SPOT:
                yield from _for_flex_start(clients.project, region, count, name, found)
        if family not in _ON_GPU_QUOTA_ALONE:
            name = "CPUS" if family in ("N1", "E2") else f"{family}_CPUS"
            found = _if_granted(quotas.get("PREEMPTIBLE_CPUS"), mode) or quotas.get(name)
            yield judge(mode, offering.cpus * num_nodes, found, name)
    for name, each in {
        "GPUS_ALL_REGIONS": sum(offering.gpus.values()),
        "CPUS_ALL_REGIONS": offering.cpus,
        disk_quota(placement): placement.disk_gb,
        "IN_USE_ADDRESSES": int(placement.external_ip),
    }.items():
        if each and name in quotas:
            yield judge(None, each * num_nodes, quotas[name], name)


def _for_flex_start(
    project: str, region: str, need: int, family: str, spots: _Quota | None
) -> Iterator[Finding]:
    """Without preemptible quota a request is not refused: it waits until it is dropped."""
    if (metric := f"PREEMPTIBLE_{family}_GPUS") != (spots and spots.name):
        detail = f"flex-start needs {need} {metric}, and none could be found"
        fix = f"Raise {metric} in {region} to at least {need} at {_page(project)}"
        yield Finding("quota", region, Health.WARNING, detail, fix)


def _page(project: str) -> str:
    return f"{QUOTAS_PAGE}?project={project}&service=compute.googleapis.com"


def _gpu_family(accelerator: str) -> str:
    """Only the A100 has its memory in the name of its quota."""
    name = accelerator.replace("-tesla", "").replace("-", "_").upper()
    return name if "A100" in name else re.sub(r"_\d+GB", "", name)


def _if_granted(spot: _Quota | None, mode: Mode) -> _Quota | None:
    """Where a project has no preemptible quota, spot machines draw on the standard one."""
    return spot if mode is Mode.SPOT and spot and spot.limit else None


def _gpu_quota(
    clients: Clients, quotas: Mapping[str, _Quota], region: str, family: str, mode: Mode
) -> _Quota | None:
    metric = f"PREEMPTIBLE_{family}_GPUS"
    spot, own = quotas.get(metric), quotas.get(f"{family}_GPUS")
    if spot is None and mode is Mode.SPOT:
        rows = _rows(clients, f"{metric.replace('_', '-')}-per-project-region", region)
        spot = next((_Quota(metric, _limit(row)) for row in rows), None)
    if granted := _if_granted(spot, mode):
        return granted
    if _WITH_OWN_METRIC.match(family):
        return own
    by_family = {
        row.get("dimensions", {}).get("gpu_family"): row
        for row in reversed(_rows(clients, _BY_FAMILY, region))
    }
    # A row that names no family is the default for all that have no metric of their own.
    row = by_family.get(family, None if own else by_family.get(None))
    return own if row is None else _Quota(f"GPU_FAMILY:{family}", _limit(row))


def _rows(clients: Clients, quota_id: str, region: str) -> list[Any]:
    """From the Cloud Quotas API, the most specific first. None if it cannot be read."""
    service = f"projects/{clients.project}/locations/global/services/compute.googleapis.com"
    try:
        info = clients.ask("cloudquotas", f"{service}/quotaInfos/{quota_id}")
    except (GoogleAPICallError, OSError):
        return []
    rows = info.get("dimensionsInfos", ())
    return [row for row in rows if region in row.get("applicableLocations", ())]


def _limit(row: Any) -> float:
    return float(row.get("details", {}).get("value", 0))


def _judge(
    project: str, region: str, mode: Mode | None, need: int, quota: _Quota | None, what: str
) -> Finding:
    page = _page(project)
    who = mode.label if mode else "the job"
    if quota is None:
        detail = f"{who} needs {need} {what}, whose quota could not be read"
        fix = (
            "Enable cloudquotas.googleapis.com and grant cloudquotas.quotas.get, or look it up "
            f"at {page}"
        )
        return Finding("quota", region, Health.WARNING, detail, fix)
    free = quota.limit - quota.usage
    detail = f"{who} needs {need} {quota.name}: {free:g} of {quota.limit:g} free"
    if quota.limit < 0 or free >= need:
        return Finding("quota", region, Health.OK, detail)
    place = "" if quota.name.endswith("ALL_REGIONS") else f" in {region}"
    fix = f"Raise {quota.name}{place} to at least {quota.usage + need:g} at {page}"
    if mode is Mode.ON_DEMAND:
        fix = f"The deadline's safety net depends on it. {fix}"
    health = Health.PROBLEM if quota.limit < need else Health.WARNING
    return Finding("quota", region, health, detail, fix)
