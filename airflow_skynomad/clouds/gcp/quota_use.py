"""This module works out how much of each Compute Engine quota one machine uses."""

from __future__ import annotations

import re

from airflow_skynomad.clouds.disks import DiskPlan
from airflow_skynomad.clouds.gcp.discovery import Offering
from airflow_skynomad.clouds.gcp.disks import LOCAL_SSD_GIB


def per_machine(metric: str, offering: Offering, disk: DiskPlan) -> int:
    """Return the least that a machine takes of a quota that applies to it, by the quota's name."""
    amounts = {
        r"GPU": sum(offering.gpus.values()),
        r"CPUS": offering.cpus,
        r"LOCAL_SSD": offering.local_ssds * LOCAL_SSD_GIB,
        r"^(DISKS|SSD|HDB)_TOTAL_GB": disk.size_gb,
        r"^HDB_TOTAL_IOPS": disk.iops,
        r"^HDB_TOTAL_THROUGHPUT": disk.mib_per_second,
    }
    name = metric.replace("-", "_")
    # The rest count things of which a machine has one at least, such as addresses.
    return max(1, next((n for pattern, n in amounts.items() if re.search(pattern, name)), 1))
