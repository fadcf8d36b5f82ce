"""A market gives each zone's spot capacity and prices at any time."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class ZoneTrace:
    """A zone trace holds one zone's capacity and prices over time.

    Times are seconds into the trace, which repeats after its end.
    """

    name: str
    region: str
    cloud: str
    tick_seconds: float
    on_demand_usd_per_hour: float
    counts: tuple[int, ...] = field(repr=False)
    """The number of spot machines available in each tick. Never empty."""
    spot_prices: tuple[tuple[float, float], ...] = field(repr=False)
    """Pairs of (start second, dollars per hour) in order of time. The first starts at second 0."""
    _losses: dict[int, list[int]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @property
    def length_seconds(self) -> float:
        return len(self.counts) * self.tick_seconds

    def has_capacity(self, at_seconds: float, num_nodes: int = 1) -> bool:
        return self.counts[self._tick(at_seconds) % len(self.counts)] >= num_nodes

    def lost_at(self, at_seconds: float, num_nodes: int = 1) -> float:
        """Return the first time from `at_seconds` on without capacity, or else infinity."""
        if not self.has_capacity(at_seconds, num_nodes):
            return at_seconds
        losses = self._loss_ticks(num_nodes)
        if not losses:
            return math.inf
        lap, tick = divmod(self._tick(at_seconds), len(self.counts))
        more_laps, index = divmod(bisect_right(losses, tick), len(losses))
        return ((lap + more_laps) * len(self.counts) + losses[index]) * self.tick_seconds

    def spot_usd_per_hour(self, at_seconds: float) -> float:
        after = bisect_right(self.spot_prices, (at_seconds % self.length_seconds, math.inf))
        return self.spot_prices[after - 1][1]

    def priced_until(self, at_seconds: float) -> float:
        """Return the next time at which the spot price may change."""
        into = at_seconds % self.length_seconds
        after = bisect_right(self.spot_prices, (into, math.inf))
        change = self.spot_prices[after][0] if after < len(self.spot_prices) else math.inf
        return at_seconds - into + min(change, self.length_seconds)

    def spot_usd(self, from_seconds: float, to_seconds: float) -> float:
        """Return the cost of one spot machine between two times, following each price change."""
        usd, prices = 0.0, self.spot_prices
        at, left = from_seconds % self.length_seconds, to_seconds - from_seconds
        while left > 0:
            after = bisect_right(prices, (at, math.inf))
            until = min(self.length_seconds, prices[after][0] if after < len(prices) else math.inf)
            usd += prices[after - 1][1] * min(left, until - at) / 3600
            at, left = until % self.length_seconds, left - (until - at)
        return usd

    def _tick(self, at_seconds: float) -> int:
        tick = int(at_seconds // self.tick_seconds)
        # With a fractional tick, the time that `lost_at` gave may divide into the tick before.
        return tick + 1 if (tick + 1) * self.tick_seconds <= at_seconds else tick

    def _loss_ticks(self, num_nodes: int) -> list[int]:
        if num_nodes not in self._losses:
            self._losses[num_nodes] = [
                tick
                for tick, count in enumerate(self.counts)
                if count < num_nodes <= self.counts[tick - 1]
            ]
        return self._losses[num_nodes]


Market = Mapping[str, ZoneTrace]
"""A market maps the name of each zone to its trace."""


def egress_usd_per_gb(source_region: str, target_region: str) -> float:
    """Return the price of moving a GB between two regions, as in the paper's evaluation."""
    if source_region == target_region:
        return 0.0
    return 0.01 if {source_region, target_region} == {"us-east-1", "us-east-2"} else 0.02
