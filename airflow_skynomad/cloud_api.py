"""This module exports all that a package needs to add a cloud.

docs/internals/adding-a-cloud.md shows how.
"""

from airflow_skynomad.clouds.finding import Finding, Health
from airflow_skynomad.clouds.interface import (
    Cause,
    JobTag,
    MachineGroup,
    Quote,
    Refused,
    Request,
    State,
    Tagged,
    Timing,
)
from airflow_skynomad.clouds.named_bucket import NamedBucket
from airflow_skynomad.clouds.provider import Provider
from airflow_skynomad.placements.base import Placement
from airflow_skynomad.policy.model import Mode, Region, Zone

__all__ = [
    "Cause",
    "Finding",
    "Health",
    "JobTag",
    "MachineGroup",
    "Mode",
    "NamedBucket",
    "Placement",
    "Provider",
    "Quote",
    "Refused",
    "Region",
    "Request",
    "State",
    "Tagged",
    "Timing",
    "Zone",
]
