"""This module finds the vCPU quota that an EC2 instance type counts against."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, NamedTuple

from airflow_skynomad.placements.aws import console_host
from airflow_skynomad.policy.model import Mode

if TYPE_CHECKING:
    from airflow_skynomad.clouds.aws.account import Account


class Quota(NamedTuple):
    """A `Quota` identifies one of EC2's vCPU quotas in Service Quotas."""

    name: str
    code: str

    def page(self, region: str) -> str:
        return (
            f"https://{console_host(region)}/servicequotas/home/services/ec2/quotas/{self.code}"
            f"?region={region}"
        )

    def how_to_raise(self, region: str, vcpus: int) -> str:
        return (
            f'Raise "{self.name}" to {vcpus} at {self.page(region)} or with: aws service-quotas '
            f"request-service-quota-increase --region {region} --service-code ec2 "
            f"--quota-code {self.code} --desired-value {vcpus}"
        )


# This maps a type's first letters to its quota family, spot quota code and on-demand quota code.
_FAMILIES = {
    "g|gr|vt": ("G and VT", "L-3819A6DF", "L-DB2E81BA"),
    "p": ("P", "L-7212CCBC", "L-417A185B"),
    "inf": ("Inf", "L-B5D1601B", "L-1945791B"),
    "trn": ("Trn", "L-6B0D517C", "L-2C3B7624"),
    "dl": ("DL", "L-85EED4F7", "L-6E869C2A"),
    "f": ("F", "L-88CF9481", "L-74FC7D96"),
    "x": ("X", "L-E3A00192", "L-7295265B"),
    "[acdhimrtz]|im|is": ("Standard (A, C, D, H, I, M, R, T, Z)", "L-34B43A08", "L-1216C47A"),
}


def allowed_vcpus(account: Account, region: str, quota: Quota) -> int:
    """Return the account's limit for a vCPU quota in a region. Blocks."""
    client = account.client("service-quotas", region)
    return int(client.get_service_quota(ServiceCode="ec2", QuotaCode=quota.code)["Quota"]["Value"])


def quota_of(instance_type: str, mode: Mode) -> Quota | None:
    """Return the vCPU quota that an instance type counts against, or None if we do not know it."""
    for letters, (family, spot, on_demand) in _FAMILIES.items():
        if re.match(rf"({letters})\d", instance_type):
            if mode is Mode.SPOT:
                return Quota(f"All {family} Spot Instance Requests", spot)
            return Quota(f"Running On-Demand {family} instances", on_demand)
    return None
