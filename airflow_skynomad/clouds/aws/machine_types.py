"""This module lists EC2's instance types with NVIDIA GPUs, and their zones. Every call blocks."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from botocore.exceptions import ClientError

from airflow_skynomad.clouds.aws import images
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.aws.discovery import architecture_of, offerings
from airflow_skynomad.clouds.aws.errors import explain
from airflow_skynomad.clouds.disks import GB_PER_MIB
from airflow_skynomad.clouds.machine_types import MachineType
from airflow_skynomad.errors import SkyNomadError

log = logging.getLogger(__name__)

_GPU_FAMILIES = [{"Name": "instance-type", "Values": ["g*", "p*"]}]
_REGIONS_AT_ONCE = 16


def all_regions(account: Account, nearby: str) -> list[str]:
    """Return the regions that the account has enabled, or an empty list if EC2 refuses to say."""
    try:
        regions = account.client("ec2", nearby).describe_regions()["Regions"]
    except ClientError:
        return []
    return [each["RegionName"] for each in regions]


def in_regions(account: Account, regions: Sequence[str]) -> list[MachineType]:
    """Return the GPU instance types in these regions. Skip failing regions, unless all fail."""
    with ThreadPoolExecutor(_REGIONS_AT_ONCE) as pool:
        asked = {region: pool.submit(_in_region, account, region) for region in regions}
    errors = {region: error for region, each in asked.items() if (error := each.exception())}
    if len(errors) == len(asked):
        raise SkyNomadError(f"EC2's instance types cannot be read: {explain(errors[regions[0]])}")
    found: dict[str, MachineType] = {}
    for region, answer in asked.items():
        if region in errors:
            log.warning("Leaving out aws %s: %s", region, explain(errors[region]))
            continue
        for each in answer.result():
            found.setdefault(each.name, each).zones.update(each.zones)
    return list(found.values())


def _in_region(account: Account, region: str) -> list[MachineType]:
    described = account.pages(
        "ec2", region, "describe_instance_types", "InstanceTypes", Filters=_GPU_FAMILIES
    )
    types = {each.name: each for one in described if (each := _read(one))}
    if not types:
        return []
    for offering in offerings(account, region, list(types)):
        types[offering["InstanceType"]].zones.setdefault(region, []).append(offering["Location"])
    return [each for each in types.values() if each.zones]


def _read(described: Any) -> MachineType | None:
    gpu = next(iter(described.get("GpuInfo", {}).get("Gpus", ())), None)
    # A fractional GPU has a count of 0.
    if not gpu or gpu["Manufacturer"] != "NVIDIA" or not gpu["Count"]:
        return None
    mib, name = gpu["MemoryInfo"]["SizeInMiB"], described["InstanceType"]
    return MachineType(
        name,
        gpu["Name"].replace(" Server", "").replace(" ", "-").upper(),
        gpu["Count"],
        # NVIDIA's "40 GB" are 40,960 MiB, and its "24 GB" are 22,888.
        mib // 1024 if mib % 1024 == 0 else round(mib * GB_PER_MIB),
        described["VCpuInfo"]["DefaultVCpus"],
        described["MemoryInfo"]["SizeInMiB"] / 1024,
        architecture_of(described),
        zones={},
        needs_own_image=bool(images.NEEDS_OWN_IMAGE.match(name)),
    )
