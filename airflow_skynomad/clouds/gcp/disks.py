"""This module chooses a Compute Engine machine's disk: its local SSDs, or a suitable boot disk."""

from __future__ import annotations

import re
from typing import NamedTuple

from airflow_skynomad.clouds import disks
from airflow_skynomad.clouds.disks import GB_PER_MIB, DiskPlan
from airflow_skynomad.clouds.gcp.discovery import Offering
from airflow_skynomad.clouds.interface import JobTag
from airflow_skynomad.placements.gcp import Gcp

LOCAL_SSD_GIB = 375
SYSTEM_GB = 40
HYPERDISK = "hyperdisk-balanced"
# These families can boot from a persistent disk. Newer ones need Hyperdisk.
_PERSISTENT_DISK = re.compile(r"(a2|c[23]d?|custom|e2|f1|g[12]|m[123]|n1|n2d?|t2[ad]|z3)-|a3-[ehm]")


class _Kind(NamedTuple):
    usd_per_gb_month: float
    base_mib_per_second: int
    mib_per_second_per_gb: float
    quota: str


_KINDS = {
    "pd-standard": _Kind(0.04, 0, 0.12, "DISKS_TOTAL_GB"),
    "pd-balanced": _Kind(0.10, 140, 0.28, "SSD_TOTAL_GB"),
    "pd-ssd": _Kind(0.17, 240, 0.48, "SSD_TOTAL_GB"),
    HYPERDISK: _Kind(0.08, 140, 0.0, "HDB_TOTAL_GB"),
}


def disk_type(placement: Gcp) -> str:
    is_earlier = _PERSISTENT_DISK.match(placement.machine_type)
    return placement.disk_type or ("pd-balanced" if is_earlier else HYPERDISK)


def disk_quota(placement: Gcp) -> str:
    """Return the name of the quota that the placement's boot disks count against."""
    return _kind(placement).quota


def _kind(placement: Gcp) -> _Kind:
    return _KINDS.get(disk_type(placement), _KINDS["pd-ssd"])


def plan_disk(placement: Gcp, job: JobTag, offering: Offering) -> DiskPlan:
    """Return the size, throughput and price of the disk that the job needs on this machine.

    A persistent disk's throughput depends on its size, while a Hyperdisk's is provisioned.
    """
    local_gb, kind = offering.local_ssds * LOCAL_SSD_GIB, _kind(placement)
    size_gb, is_local = disks.size_disk(placement, job, local_gb, SYSTEM_GB)
    usd, mib = kind.usd_per_gb_month * size_gb, kind.base_mib_per_second
    if is_local:
        return DiskPlan(size_gb, True, mib, None, usd)
    limit = 240 if offering.cpus < 8 else 800 if offering.cpus < 16 else 1200
    if disk_type(placement) == HYPERDISK:
        mib = disks.wanted_mib_per_second(job, mib, limit)
        usd += disks.throughput_usd_per_month(mib, kind.base_mib_per_second)
    rate = min(limit, mib + kind.mib_per_second_per_gb * size_gb)
    return DiskPlan(size_gb, False, mib, rate * GB_PER_MIB, usd)
