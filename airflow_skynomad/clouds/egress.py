"""This module holds our own table of the clouds' prices for moving a gigabyte out of a region."""

from __future__ import annotations

from airflow_skynomad.policy.model import Region

# The keys are prefixes of the source region's name, and the longest match wins. For a price range
# or an unknown region we take the highest price, so that a move never looks too cheap.
_AWS_TO_AWS = {
    "": 0.147,
    "us-": 0.02,
    "us-gov-": 0.03,
    "ca-": 0.02,
    "eu-": 0.02,
    "mx-": 0.02,
    "ap-": 0.10,
    "ap-east-1": 0.09,
    "ap-northeast-1": 0.09,
    "ap-northeast-2": 0.08,
    "ap-northeast-3": 0.09,
    "ap-south-": 0.086,
    "ap-southeast-1": 0.09,
    "ap-southeast-2": 0.098,
    "il-": 0.08,
    "me-": 0.1105,
    "me-central-1": 0.085,
    "sa-": 0.138,
}
_AWS_TO_INTERNET = {
    "": 0.154,
    "us-": 0.09,
    "us-gov-": 0.155,
    "ca-": 0.09,
    "eu-": 0.09,
    "ap-": 0.132,
    "ap-east-1": 0.12,
    "ap-northeast-1": 0.114,
    "ap-northeast-2": 0.126,
    "ap-northeast-3": 0.114,
    "ap-south-1": 0.1093,
    "ap-southeast-1": 0.12,
    "ap-southeast-2": 0.114,
    "me-": 0.117,
    "sa-": 0.15,
}
# Cloud Storage charges by the destination instead: more for Australia and for China.
_GCP_TO_AWS = {"": 0.12, "ap-southeast-2": 0.19, "ap-southeast-4": 0.19, "cn-": 0.23}

_GCP_CONTINENTS = {
    "us-": "north-america",
    "northamerica-": "north-america",
    "northamerica-south": "other",
    "nam4-": "north-america",
    "europe-": "europe",
    "eu-": "europe",
    "eur4-": "europe",
    "asia-": "asia",
    "asia-southeast2": "far",
    "australia-": "far",
    "me-": "middle-east",
    "": "other",
}


def usd_per_gb(source: Region, target: Region, agreed: float | None) -> float:
    """Return the user's `agreed` egress price or else the list price. Within a region it is 0."""
    listed = list_price(source, target)
    return agreed if listed and agreed is not None else listed


def list_price(source: Region, target: Region) -> float:
    """Return our built-in table's price in dollars of moving a GB from `source` to `target`."""
    if (source.cloud, source.name) == (target.cloud, target.name):
        return 0.0
    if source.cloud != target.cloud:
        if source.cloud == "aws":
            return _AWS_TO_INTERNET[_match(_AWS_TO_INTERNET, source.name)]
        return _GCP_TO_AWS[_match(_GCP_TO_AWS, target.name)]
    if source.cloud == "aws":
        neighbours = {source.name, target.name} == {"us-east-1", "us-east-2"}
        return 0.01 if neighbours else _AWS_TO_AWS[_match(_AWS_TO_AWS, source.name)]
    return _within_gcp({_GCP_CONTINENTS[_match(_GCP_CONTINENTS, r.name)] for r in (source, target)})


def _within_gcp(continents: set[str]) -> float:
    if "other" in continents:
        return 0.14
    if "middle-east" in continents:
        return 0.11
    if "far" in continents:
        return 0.10
    if "asia" in continents:
        return 0.08
    return 0.02 if len(continents) == 1 else 0.05


def _match(table: dict[str, float] | dict[str, str], name: str) -> str:
    # A multi-region bucket is in "us" or "asia", with no dash.
    return max((start for start in table if f"{name}-".startswith(start)), key=len)
