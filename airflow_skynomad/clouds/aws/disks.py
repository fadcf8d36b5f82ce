"""This module chooses an EC2 instance's disk: its local SSDs, or a suitable gp3 volume."""

from __future__ import annotations

from airflow_skynomad.clouds import disks
from airflow_skynomad.clouds.aws.discovery import Hardware
from airflow_skynomad.clouds.disks import GB_PER_MIB, IMAGE_GB, DiskPlan
from airflow_skynomad.clouds.interface import JobTag
from airflow_skynomad.placements.aws import Aws

USD_PER_GB_MONTH = 0.08
FREE_MIB_PER_SECOND = 125
MOST_MIB_PER_SECOND = 2000
BURST_SECONDS = 1800
"""A small instance can use its burst bandwidth to EBS for this long each day."""
PACKAGES_GB = 15


def plan_disk(
    placement: Aws, job: JobTag, hardware: Hardware, image_gb: int = IMAGE_GB
) -> DiskPlan:
    """Return the size, throughput and price of the disk that the job needs on this hardware."""
    size_gb, is_local = disks.size_disk(placement, job, hardware.local_gb, image_gb + PACKAGES_GB)
    usd = USD_PER_GB_MONTH * size_gb
    if is_local:
        return DiskPlan(size_gb, True, FREE_MIB_PER_SECOND, None, usd)
    steady, burst = hardware.ebs_gb_per_second
    limit = burst if disks.restored_gb(job) <= burst * BURST_SECONDS else steady
    most = min(MOST_MIB_PER_SECOND, limit / GB_PER_MIB)
    mib = disks.wanted_mib_per_second(job, FREE_MIB_PER_SECOND, most)
    usd += disks.throughput_usd_per_month(mib, FREE_MIB_PER_SECOND)
    return DiskPlan(size_gb, False, mib, min(limit, mib * GB_PER_MIB), usd)
