"""A Billing Catalog with made-up prices, worded as the real one is."""

REGIONS = ("us-central1", "us-east1", "europe-west4", "us-west1", "us-east4", "europe-west1")
PAGE = 100

# The description, the unit, and dollars on demand. Spot is 40% of that.
_PARTS = [
    ("G2 Instance Core", "h", 0.025),
    ("G2 Instance Ram", "GiBy.h", 0.003125),
    ("G2 Custom Instance Core", "h", 9.0),
    ("G2 Sole Tenancy Instance Core", "h", 9.0),
    ("N1 Predefined Instance Core", "h", 0.03),
    ("N1 Predefined Instance Ram", "GiBy.h", 0.004),
    ("A2 Instance Core", "h", 0.03),
    ("A2 Instance Ram", "GiBy.h", 0.004),
    ("A3 Instance Core", "h", 0.03),
    ("A3 Instance Ram", "GiBy.h", 0.002),
    ("Nvidia L4 GPU", "h", 0.85),
    ("Nvidia Tesla T4 GPU", "h", 0.35),
    ("Nvidia Tesla A100 GPU", "h", 3.0),
    ("Nvidia Tesla A100 80GB GPU", "h", 4.0),
    ("Nvidia H100 80GB GPU", "h", 10.0),
    ("G4 Instance Core", "h", 0.05),
    ("G4 Instance Ram", "GiBy.h", 0.005),
    ("RTX 6000 96GB", "h", 1.2),
    ("1/8 vGPU no lssd", "h", 0.65),
    ("Custom Instance Core", "h", 0.035),
    ("Custom Instance Ram", "GiBy.h", 0.005),
    ("Custom Extended Instance Ram", "GiBy.h", 9.0),
    ("SSD backed Local Storage", "GiBy.mo", 0.073),
]


class Billing:
    def __init__(self):
        self.spot_share = dict.fromkeys(REGIONS, 0.4)
        """A g2-standard-4 is $1 on demand, so this is also its spot price."""
        self.missing = set()

    def answer(self, call):
        skus = [sku for region in REGIONS for sku in self._skus(region)]
        start = int(call.query.get("pageToken", 0))
        more = start + PAGE < len(skus)
        return {"skus": skus[start : start + PAGE], "nextPageToken": str(start + PAGE) * more}

    def _skus(self, region):
        slice_of_a4 = "A4 Nvidia B200 (1 gpu slice) running in Somewhere"
        yield _sku(slice_of_a4, "OnDemand", region, "h", 16.0)
        yield _sku(f"Spot Preemptible {slice_of_a4}", "OnDemand", region, "h", 5.0)
        flex = "Nvidia L4 GPU attached to DWS Defined Duration VMs running in Somewhere"
        yield _sku(flex, "OnDemand", region, "h", 0.15)
        for name, unit, usd in _PARTS:
            if name in self.missing:
                continue
            place = "in Somewhere" if "SSD" in name else "running in Somewhere"
            is_attached = "Instance" not in name
            spot = (
                f"{name} attached to Spot Preemptible VMs"
                if is_attached
                else f"Spot Preemptible {name}"
            )
            yield _sku(f"{name} {place}", "OnDemand", region, unit, usd)
            yield _sku(
                f"{spot} {place}", "Preemptible", region, unit, usd * self.spot_share[region]
            )
            yield _sku(f"Commitment v1: {name} {place} for 1 Year", "Commit1Yr", region, unit, 9)


def _sku(description, usage, region, unit, usd):
    units, nanos = divmod(round(usd * 1e9), 10**9)
    price = {"currencyCode": "USD", "units": str(units), "nanos": nanos}
    expression = {"usageUnit": unit, "tieredRates": [{"startUsageAmount": 0, "unitPrice": price}]}
    return {
        "description": description,
        "category": {"usageType": usage},
        "serviceRegions": [region],
        "pricingInfo": [{"pricingExpression": expression}],
    }
