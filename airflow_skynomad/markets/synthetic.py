"""This module generates a market from a seed, for use when there is no recorded trace."""

from __future__ import annotations

import random
from collections.abc import Iterator
from itertools import islice

from airflow_skynomad.errors import BadArgument
from airflow_skynomad.markets.market import Market, ZoneTrace

_REGIONS = ("north", "east", "south")
_TICK_SECONDS = 600
_TICKS_PER_HOUR = 3600 // _TICK_SECONDS
_TICKS_PER_DAY = 24 * _TICKS_PER_HOUR
_ON_DEMAND_USD_PER_HOUR = 4.0
# This offset makes seed 0 open with a preemption and a move between regions.
_FIRST_SEED = 801


def _region_name(index: int) -> str:
    group, position = divmod(index, len(_REGIONS))
    return f"{_REGIONS[position]}-{group + 1}"


def _zone_name(index: int) -> str:
    return _region_name(index // 2) + "ab"[index % 2]


SYNTHETIC_ZONES: tuple[str, ...] = tuple(_zone_name(index) for index in range(6))


def synthetic_market(
    seed: int = 0,
    *,
    num_zones: int = len(SYNTHETIC_ZONES),
    days: int = 14,
    choppiness: float = 1.0,
    scarcity: float = 1.0,
) -> Market:
    """Return a generated market, which is always the same for the same arguments.

    Each region has two zones, and each zone is dearer and more reliable than the one before.
    `choppiness` makes capacity come and go that many times faster, and `scarcity` makes outages
    that many times longer. A zone with capacity has 8 to 32 machines.
    """
    shape = {"num_zones": num_zones, "days": days, "choppiness": choppiness, "scarcity": scarcity}
    for name, value in shape.items():
        if not value > 0:
            raise BadArgument(f"{name}={value!r} must be above 0.")

    def spells(name: str, up_hours: float, down_hours: float) -> Iterator[int]:
        rng = random.Random(f"{_FIRST_SEED + seed} {name}")
        return _counts(rng, up_hours / choppiness, down_hours * scarcity / choppiness)

    market = {}
    for index in range(num_zones):
        zone, region = _zone_name(index), _region_name(index // 2)
        dearness = index / max(1, num_zones - 1)
        own = spells(zone, up_hours=6 + 14 * dearness, down_hours=5 - 2 * dearness)
        # The region's name is the seed, so that its zones share these outages.
        shared = spells(region, up_hours=24, down_hours=4)
        rng = random.Random(f"{_FIRST_SEED + seed} {zone} prices")
        usual_usd_per_hour = _ON_DEMAND_USD_PER_HOUR * (0.25 + 0.3 * dearness)
        market[zone] = ZoneTrace(
            name=zone,
            region=region,
            cloud="local",
            tick_seconds=_TICK_SECONDS,
            on_demand_usd_per_hour=round(_ON_DEMAND_USD_PER_HOUR + 0.2 * (index // 2 % 3), 2),
            counts=tuple(islice(map(min, own, shared), days * _TICKS_PER_DAY)),
            spot_prices=tuple(
                (day * 86400, round(usual_usd_per_hour * (0.95 + 0.1 * rng.random()), 2))
                for day in range(days)
            ),
        )
    return market


def _counts(rng: random.Random, up_hours: float, down_hours: float) -> Iterator[int]:
    """Yield each tick's capacity for ever, in heavy-tailed spells of these mean lengths."""
    # Only `random()` gives the same numbers in every version of Python. SciPy's samplers make no
    # such promise, so the distribution is sampled by hand.
    is_up = rng.random() < up_hours / (up_hours + down_hours)
    while True:
        # This draws from a Pareto distribution of shape 2, whose mean is twice its minimum.
        hours = (up_hours if is_up else down_hours) / 2 / (1 - rng.random()) ** 0.5
        count = 8 + int(25 * rng.random()) if is_up else 0
        for _ in range(max(1, round(hours * _TICKS_PER_HOUR))):
            yield count
        is_up = not is_up
