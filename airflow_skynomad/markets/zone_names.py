"""This module reads the cloud and the region from the name of an AWS or Google Cloud zone."""

from __future__ import annotations

import re

_REGION_OF_ZONE = {
    "aws": re.compile(r"([a-z]{2,4}(?:-[a-z]+)+-\d+)[a-z]"),
    "gcp": re.compile(r"([a-z]+-[a-z]+\d+)-[a-z]"),
}


def cloud_and_region(zone: str) -> tuple[str, str] | None:
    """Return the cloud and region of a zone such as us-east-1a or us-central1-a, or else None."""
    for cloud, pattern in _REGION_OF_ZONE.items():
        if match := pattern.fullmatch(zone):
            return cloud, match[1]
    return None
