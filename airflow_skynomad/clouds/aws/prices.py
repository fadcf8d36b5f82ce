"""This module looks up EC2's prices in dollars an hour. Every look-up blocks."""

from __future__ import annotations

import json
from datetime import UTC, datetime

from airflow_skynomad.clouds.aws.account import Account

SPOT_SECONDS = 300.0
ON_DEMAND_SECONDS = 6 * 3600.0

# The Pricing API has every region's prices, but is served from only three.
_PRICING_REGIONS = {"eu": "eu-central-1", "ap": "ap-south-1"}
_PLAIN_LINUX = {
    "operatingSystem": "Linux",
    "tenancy": "Shared",
    "preInstalledSw": "NA",
    "capacitystatus": "Used",
    "marketoption": "OnDemand",
}


def spot_prices(account: Account, region: str, instance_type: str) -> dict[str, float]:
    """Return an instance type's current spot price in each zone of a region."""
    history = account.pages(
        "ec2",
        region,
        "describe_spot_price_history",
        "SpotPriceHistory",
        InstanceTypes=[instance_type],
        ProductDescriptions=["Linux/UNIX"],
        StartTime=datetime.now(UTC),
    )
    history.sort(key=lambda change: change["Timestamp"])
    latest = {change["AvailabilityZone"]: float(change["SpotPrice"]) for change in history}
    return {zone: usd for zone, usd in latest.items() if usd > 0}


def on_demand_price(account: Account, region: str, instance_type: str) -> float | None:
    """Return an instance type's on-demand Linux price in a region, or None if it has none."""
    terms = _PLAIN_LINUX | {"regionCode": region, "instanceType": instance_type}
    products = account.pages(
        "pricing",
        _PRICING_REGIONS.get(region.partition("-")[0], "us-east-1"),
        "get_products",
        "PriceList",
        ServiceCode="AmazonEC2",
        Filters=[{"Type": "TERM_MATCH", "Field": k, "Value": v} for k, v in terms.items()],
    )
    prices = [
        float(dimension["pricePerUnit"].get("USD", 0))
        for product in products
        for term in json.loads(product)["terms"].get("OnDemand", {}).values()
        for dimension in term["priceDimensions"].values()
    ]
    return max(prices, default=0.0) or None
