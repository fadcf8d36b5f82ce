"""Flat prices never change. They stand in for a trace's missing prices, or replace its own."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from airflow_skynomad.errors import BadArgument, suggest
from airflow_skynomad.markets.market import Market, ZoneTrace

EVERYWHERE = ""


@dataclass(frozen=True)
class FlatPrices:
    """This holds dollars per machine-hour, keyed by zone, by region or by `EVERYWHERE`.

    The most specific key applies.
    """

    spot: Mapping[str, float] = field(default_factory=dict)
    on_demand: Mapping[str, float] = field(default_factory=dict)

    def of(self, zone: str, region: str) -> tuple[float | None, float | None]:
        """Return a zone's spot price and on-demand price. Each is None if none was given."""
        spot, on_demand = (
            prices.get(zone, prices.get(region, prices.get(EVERYWHERE)))
            for prices in (self.spot, self.on_demand)
        )
        return spot, on_demand

    def applied_to(self, market: Market, unused_places: Iterable[str] = ()) -> Market:
        """Return the market with these prices in place of its own.

        Raise `BadArgument` if a price names a place that is in neither the market nor
        `unused_places`.
        """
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
