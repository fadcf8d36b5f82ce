"""This module defines and reads the flags that choose a market to simulate on."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from airflow_skynomad.errors import BadArgument, suggest
from airflow_skynomad.limits import PRICE

if TYPE_CHECKING:
    from airflow_skynomad.markets.flat_prices import FlatPrices
    from airflow_skynomad.markets.market import Market

FLAGS = ("trace", "seed", "zones", "machine", "spot_price", "on_demand_price")
"""The names of the market flags. Each flag's value is None unless it was given."""
_SYNTHETIC_DAYS = 14
_MOST_SYNTHETIC_DAYS = 366


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("market", "a recorded trace, or else a synthetic market")
    source = group.add_mutually_exclusive_group()
    source.add_argument("--trace", type=Path, metavar="FOLDER", help="a JSON file for each zone")
    source.add_argument("--seed", type=int, metavar="N", help="of the synthetic market; default: 0")
    add_zone_and_price_flags(group)


def add_zone_and_price_flags(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--zones", action="append", metavar="A,B", help="default: all")
    group.add_argument("--machine", metavar="NAME", help="read only the files <zone>_NAME.json")
    for mode in ("spot", "on-demand"):
        group.add_argument(
            f"--{mode}-price",
            action="append",
            metavar="[PLACE=]USD",
            help="per machine-hour, everywhere or in one zone or region; repeatable",
        )


def market(arguments: argparse.Namespace, seconds: float) -> Market:
    """Return the recorded or synthetic market that the flags describe.

    A synthetic market lasts `seconds`, but at least two weeks and at most a year.
    """
    from airflow_skynomad.markets.synthetic import synthetic_market

    if arguments.trace:
        return recorded(arguments.trace, arguments)
    flat, zones = _flat_prices(arguments), _zones(arguments)
    if arguments.machine:
        raise BadArgument("--machine chooses among the files of a trace. Give --trace too.")
    days = min(max(_SYNTHETIC_DAYS, math.ceil(seconds / 86400)), _MOST_SYNTHETIC_DAYS)
    whole = synthetic_market(arguments.seed or 0, days=days)
    for zone in zones or ():
        if zone not in whole:
            raise BadArgument(f"The synthetic market has no zone {zone!r}. {suggest(zone, whole)}")
    priced = flat.applied_to(whole)
    return {zone: priced[zone] for zone in zones or whole}


def recorded(folder: Path, arguments: argparse.Namespace) -> Market:
    """Load a trace folder, with the zones, machine and prices that the flags give."""
    from airflow_skynomad.markets.traces import load_trace

    flat, zones = _flat_prices(arguments), _zones(arguments)
    return load_trace(folder, zones, machine=arguments.machine, flat=flat)


def _zones(arguments: argparse.Namespace) -> list[str] | None:
    if arguments.zones is None:
        return None
    if not (zones := " ".join(arguments.zones).replace(",", " ").split()):
        raise BadArgument("--zones is empty. Name zones with commas between them, or leave it out.")
    return zones


def _flat_prices(arguments: argparse.Namespace) -> FlatPrices:
    from airflow_skynomad.markets.flat_prices import FlatPrices

    return FlatPrices(
        _prices("--spot-price", arguments.spot_price or ()),
        _prices("--on-demand-price", arguments.on_demand_price or ()),
    )


def _prices(flag: str, texts: Sequence[str]) -> dict[str, float]:
    prices: dict[str, float] = {}
    for item in (item for text in texts for item in _items(text)):
        place, _, number = (part.strip() for part in item.rpartition("="))
        try:
            usd = float(number.removeprefix("$"))
        except ValueError:
            usd = math.nan
        if not 0 < usd < math.inf:
            raise BadArgument(
                f"{flag} {item!r} is not a price above 0. Write it as 0.9 or us-west-2=0.9."
            )
        PRICE.check(flag, usd)
        if prices.setdefault(place, usd) != usd:
            raise BadArgument(f"{flag} gives two prices for {place or 'everywhere'}. Keep one.")
    return prices


def _items(text: str) -> list[str]:
    """Split a list of prices at each comma that comes before a `PLACE=`.

    A decimal comma is therefore left in its number and refused, rather than misread.
    """
    return re.split(r",(?=[^,=]*=)", text)
