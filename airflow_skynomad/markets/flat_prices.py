"""Prices that never change, given for a trace that has none or in place of its own."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from airflow_skynomad.errors import BadArgument, suggest
from airflow_skynomad.markets.market import Market, ZoneTrace

EVERYWHERE = ""


@dataclass(frozen=True)
class FlatPrices:
    """Dollars per machine-hour by zone, by region or `EVERYWHERE`. The narrowest one holds."""

    spot: Mapping[str, float] = field(default_factory=dict)
    on_demand: Mapping[str, float] = field(default_factory=dict)

    def of(self, zone: str, region: str) -> tuple[float | None, float | None]:
        """Spot and on-demand."""
        spot, on_demand = (
            prices.get(zone, prices.get(region, prices.get(EVERYWHERE)))
            for prices in (self.spot, self.on_demand)
        )
        return spot, on_demand

    def applied_to(self, market: Market, unused_places: Iterable[str] = ()) -> Market:
        """A price for a place that is neither in the market nor unused is a misspelling."""
        places = {*market, *(trace.region for trace in market.values()), *unused_places}
        for place in [*self.spot, *self.on_demand]:
            if place != EVERYWHERE and place not in places:
                raise BadArgument(
                    f"A price is given for {place!r}, which is no zone or region here. "
                    f"{suggest(place, places)}"
                )
        return {zone: self._repriced(trace) for zone, trace in market.items()}

    def _repriced(self, trace: ZoneTrace) -> ZoneTrace:
        spot, on_demand = self.of(trace.name, trace.region)
        return replace(
            trace,
            spot_prices=((0.0, spot),) if spot else trace.spot_prices,
            on_demand_usd_per_hour=on_demand or trace.on_demand_usd_per_hour,
        )
