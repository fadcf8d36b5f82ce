"""What the name of an AWS or GCP zone says."""

from __future__ import annotations

import re

_REGION_OF_ZONE = {
    "aws": re.compile(r"([a-z]{2,4}(?:-[a-z]+)+-\d+)[a-z]"),
    "gcp": re.compile(r"([a-z]+-[a-z]+\d+)-[a-z]"),
}


def cloud_and_region(zone: str) -> tuple[str, str] | None:
    """None unless the name is like us-east-1a or us-central1-a."""
    for cloud, pattern in _REGION_OF_ZONE.items():
        if match := pattern.fullmatch(zone):
            return cloud, match[1]
    return None
