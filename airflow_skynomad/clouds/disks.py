"""This module works out how large and how fast a machine's disk must be for a job's data."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from airflow_skynomad.clouds.interface import Cause, JobTag, Quote, Refused
from airflow_skynomad.placements.base import PublicCloud

HOURS_A_MONTH = 730
GB_PER_MIB = 2**20 / 1e9
CHECKPOINT_COPIES = 3
"""The disk holds the job's last save, the save that it is writing, and the agent's copy."""
CONTAINER_GB = 30
IMAGE_GB = 75
"""We assume that a GPU machine image takes up this much of `disk_gb`."""
RESTORE_SECONDS = 300
"""A disk gets enough throughput to write the job's inputs and checkpoint in this time."""
MOST_GB = 65_536
FREE_IOPS = 3000
IOPS_PER_MIB = 4
"""Both clouds require this many provisioned IOPS for each MiB/s of throughput."""


@dataclass(frozen=True)
class DiskPlan:
    """A `DiskPlan` gives the size, speed and price of the disk that a machine will get."""

    size_gb: int
    """This is the size of the boot disk."""
    is_local: bool
    """If true, the job's data goes on the machine's local SSDs and not on the boot disk."""
    mib_per_second: int
    """The boot disk is provisioned with this throughput, if its type allows a choice."""
    gb_per_second: float | None
    """The job's data can be written at this rate. It is None if unknown or not a bottleneck."""
    usd_per_month: float

    @property
    def iops(self) -> int:
        return max(FREE_IOPS, IOPS_PER_MIB * self.mib_per_second)

    def on(self, quote: Quote) -> Quote:
        """Return the quote with this disk's price and write rate added."""
        usd = self.usd_per_month / HOURS_A_MONTH
        return replace(quote, disk_usd_per_hour=usd, disk_gb_per_second=self.gb_per_second)

    def check_fits(self, job: JobTag) -> None:
        """Raise `Refused` if the disk would be larger than the clouds allow."""
        if self.size_gb > MOST_GB:
            raise Refused(
                Cause.INVALID,
                f"The job needs a disk of {self.size_gb:,} GB, and the largest has {MOST_GB:,}: "
                f"its inputs have {job.input_bytes / 1e9:,.0f} GB, and its checkpoint of "
                f"{job.checkpoint_bytes / 1e9:,.0f} GB is held {CHECKPOINT_COPIES} times. "
                "Have the job stream its inputs from their bucket, or lower disk_gb=.",
            )


def size_disk(
    placement: PublicCloud, job: JobTag, local_gb: float, system_gb: int
) -> tuple[int, bool]:
    """Return the boot disk's size in GB, and whether the job's data goes on local SSDs instead."""
    data_gb = (job.input_bytes + CHECKPOINT_COPIES * job.checkpoint_bytes) / 1e9
    data_gb += CONTAINER_GB * job.has_image
    # A large `disk_gb` may be meant for data that we do not know of. Local SSDs cannot be encrypted
    # with a customer's key.
    is_roomy = local_gb >= max(1, data_gb, placement.disk_gb - IMAGE_GB)
    if is_roomy and not (placement.kms_key or job.writes_to_boot_disk):
        return placement.disk_gb, True
    return max(placement.disk_gb, math.ceil(system_gb + data_gb) if data_gb else 0), False


def restored_gb(job: JobTag) -> float:
    return (job.input_bytes + job.checkpoint_bytes) / 1e9


def wanted_mib_per_second(job: JobTag, least: int, most: float) -> int:
    """Return the throughput that restores the job's data in `RESTORE_SECONDS`, within bounds."""
    wanted = math.ceil(restored_gb(job) / GB_PER_MIB / RESTORE_SECONDS)
    return max(least, min(wanted, int(most)))


def throughput_usd_per_month(mib_per_second: int, free: int) -> float:
    """Return the price of throughput above the `free` amount, and of the IOPS it needs.

    gp3 and Hyperdisk Balanced have the same list prices in the United States.
    """
    iops = max(0, IOPS_PER_MIB * mib_per_second - FREE_IOPS)
    return 0.04 * (mib_per_second - free) + 0.005 * iops
