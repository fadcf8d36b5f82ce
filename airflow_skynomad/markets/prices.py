"""This module reads and checks a trace's `prices.csv`."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from airflow_skynomad.markets.spreadsheet import Row, Table, read_table
from airflow_skynomad.markets.zone_names import cloud_and_region

_NUMERIC = ("from_second", "spot_usd_per_hour", "on_demand_usd_per_hour")
_CONSTANT = ("cloud", "region", "on_demand_usd_per_hour")
COLUMNS = ("cloud", "region", "zone", *_NUMERIC)
_LONGEST_CLOUD = 40


@dataclass(frozen=True, slots=True)
class ZonePrices:
    """This holds one zone's cloud, region and prices, as `prices.csv` gives them."""

    cloud: str
    region: str
    on_demand_usd_per_hour: float
    spot_prices: tuple[tuple[float, float], ...]
    """Pairs of (start second, dollars per hour) in order of time. The first starts at second 0."""


def read_prices(path: Path) -> dict[str, ZonePrices]:
    """Return the file's prices by zone name. Its rows may come in any order."""
    table = read_table(path, COLUMNS, _NUMERIC)
    by_zone = defaultdict(list)
    for row in table.rows:
        by_zone[row.cells["zone"]].append(row)
    prices = {zone: _zone_prices(table, zone, rows) for zone, rows in by_zone.items()}
    _check_spellings([rows[0] for rows in by_zone.values()])
    return prices


def _check_spellings(rows: Sequence[Row]) -> None:
    """Raise if one cloud or region is spelt in two ways, which would add false egress costs."""
    for column in ("cloud", "region"):
        counts = Counter(row.cells[column].lower() for row in rows)
        first_with: dict[object, Row] = {}
        # The likelier spelling comes first, so that the error names the other's row.
        for row in sorted(rows, key=lambda row: _oddness(row, column, counts)):
            here = row.cells[column].lower()
            for likeness in _likenesses(row, column):
                other = first_with.setdefault(likeness, row)
                if (there := other.cells[column].lower()) != here:
                    raise row.error(
                        f"{column} of zone {row.cells['zone']!r} is {here!r}, but zone "
                        f"{other.cells['zone']!r} on line {other.line} has {there!r}. They would "
                        f"be taken for two {column}s. Spell them alike."
                    )


def _likenesses(row: Row, column: str) -> Iterator[object]:
    """Yield keys such that two rows with a key in common mean the same cloud or region."""
    yield _letters(row.cells[column])
    if place := cloud_and_region(row.cells["zone"]):
        yield place
    # Cloud names that differ by one letter and share a region's name are taken for a typo.
    if column == "cloud":
        cloud = _letters(row.cells["cloud"])
        for index in range(min(len(cloud), _LONGEST_CLOUD) + 1):
            yield "one slip from", cloud[:index] + cloud[index + 1 :], row.cells["region"].lower()


def _oddness(row: Row, column: str, counts: Counter[str]) -> tuple[bool, int, int]:
    text = row.cells[column].lower()
    return text not in (cloud_and_region(row.cells["zone"]) or ()), -counts[text], len(text)


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())


def _zone_prices(table: Table, zone: str, rows: Sequence[Row]) -> ZonePrices:
    def constants(row: Row) -> tuple[str, str, float]:
        # Ignore case, because spreadsheets capitalise cells.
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
