"""This module picks a point in a recorded trace from which the demo should see a preemption."""

from __future__ import annotations

from airflow_skynomad.markets.market import Market

STEP_SECONDS = 600
CALM_STEPS = 18
ROUGH_STEPS = 36


def eventful_start(market: Market) -> int | None:
    """Return a start from which one region is the cheapest for 3 hours and then loses capacity.

    It picks the one with the most outage in the 6 hours that follow, or None if there is none.
    """
    length = int(min(zone.length_seconds for zone in market.values()))
    times = range(0, length, STEP_SECONDS)
    cheapest = [_cheapest_region(market, at) for at in times]
    wet = [{zone.region for zone in market.values() if zone.has_capacity(at)} for at in times]

    def dry_steps(start: int) -> int:
        region, calm_end = cheapest[start], start + CALM_STEPS
        if region is None or set(cheapest[start:calm_end]) != {region}:
            return 0
        return sum(region not in regions for regions in wet[calm_end : calm_end + ROUGH_STEPS])

    best = max(range(len(times)), key=dry_steps, default=None)
    return times[best] if best is not None and dry_steps(best) else None


def _cheapest_region(market: Market, at: int) -> str | None:
    offers = [(z.spot_usd_per_hour(at), z.region) for z in market.values() if z.has_capacity(at)]
    return min(offers)[1] if offers else None
