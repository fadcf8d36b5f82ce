"""A trace's prices.csv."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from airflow_skynomad.markets.spreadsheet import Row, Table, read_table

_NUMERIC = ("from_second", "spot_usd_per_hour", "on_demand_usd_per_hour")
_CONSTANT = ("cloud", "region", "on_demand_usd_per_hour")
COLUMNS = ("cloud", "region", "zone", *_NUMERIC)


@dataclass(frozen=True, slots=True)
class ZonePrices:
    cloud: str
    region: str
    on_demand_usd_per_hour: float
    spot_prices: tuple[tuple[float, float], ...]
    """(from second, dollars per hour) in order of time, starting at second 0."""


def read_prices(path: Path) -> dict[str, ZonePrices]:
    """Prices by zone name. Rows may come in any order."""
    table = read_table(path, COLUMNS, _NUMERIC)
    by_zone = defaultdict(list)
    for row in table.rows:
        by_zone[row.cells["zone"]].append(row)
    return {zone: _zone_prices(table, zone, rows) for zone, rows in by_zone.items()}


def _zone_prices(table: Table, zone: str, rows: Sequence[Row]) -> ZonePrices:
    def constants(row: Row) -> tuple[str, str, float]:
        # Spreadsheets capitalise cells, and two spellings of a region would be billed egress.
        cloud, region = row.cells["cloud"].lower(), row.cells["region"].lower()
        return cloud, region, _price(table, row, "on_demand_usd_per_hour")

    first = min(rows, key=lambda row: table.number(row, "from_second"))
    if table.number(first, "from_second") > 0:
        raise first.error(
            f"zone {zone!r} has no price before second {first.cells['from_second']}. "
            "Check its spelling, or add a row with from_second 0."
        )
    expected = constants(first)
    spot: dict[float, float] = {}
    for row in rows:
        for column, here, there in zip(_CONSTANT, constants(row), expected, strict=True):
            if here != there:
                raise row.error(
                    f"{column} of zone {zone!r} is {here!r}, but {there!r} on line {first.line}. "
                    "Only a zone's spot price may change."
                )
        price = _price(table, row, "spot_usd_per_hour")
        if spot.setdefault(table.number(row, "from_second"), price) != price:
            raise row.error(
                f"zone {zone!r} already has another spot price from second "
                f"{row.cells['from_second']}. Keep one of the two rows."
            )
    return ZonePrices(*expected, tuple(sorted(spot.items())))


def _price(table: Table, row: Row, column: str) -> float:
    price = table.number(row, column)
    if price == 0:
        raise row.error(f"{column} is 0, which would make the zone look free. Give its price.")
    return price
