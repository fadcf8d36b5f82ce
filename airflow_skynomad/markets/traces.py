"""This module loads a trace: a folder with a JSON file per zone and an optional `prices.csv`."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from airflow_skynomad.errors import BadArgument, suggest
from airflow_skynomad.markets.market import Market, ZoneTrace
from airflow_skynomad.markets.zone_names import cloud_and_region

if TYPE_CHECKING:
    from airflow_skynomad.markets.flat_prices import FlatPrices
    from airflow_skynomad.markets.prices import ZonePrices

_SHAPE = 'A zone file looks like {"metadata": {"gap_seconds": 600}, "data": [1, 1, 0]}.'


def trace_zones(folder: str | os.PathLike[str]) -> list[str]:
    """Return the trace's zone names, sorted. It opens no file, so a DAG parse can afford it."""
    return sorted(_zone_files(folder, None))


def load_trace(
    folder: str | os.PathLike[str],
    zones: Iterable[str] | None = None,
    *,
    machine: str | None = None,
    flat: FlatPrices | None = None,
) -> Market:
    """Load the given zones of a trace folder, or all of them, as a market.

    `machine` keeps only the files named `<zone>_<machine>.json`. `flat` overrides the prices.
    """
    files = _zone_files(folder, machine)
    known = sorted(files)
    wanted = known if zones is None else list(zones)
    if not wanted or isinstance(zones, str):
        raise BadArgument(f"zones={zones!r} must be a list of zones from: {', '.join(known)}.")
    for zone in wanted:
        if zone not in known:
            raise BadArgument(f"The trace {folder} has no zone {zone!r}. {suggest(zone, known)}")
        if len(files[zone]) > 1:
            raise BadArgument(
                f"The trace {folder} is ambiguous: zone {zone!r} has the files "
                f"{', '.join(files[zone])}. Keep one, or on the command line choose with "
                "--machine, which takes the part of the name after the zone."
            )

    prices = _prices(Path(folder, "prices.csv"), wanted, flat)
    market = {}
    for zone in wanted:
        tick_seconds, counts = _read_counts(Path(folder, files[zone][0]))
        market[zone] = ZoneTrace(
            name=zone,
            region=prices[zone].region,
            cloud=prices[zone].cloud,
            tick_seconds=tick_seconds,
            on_demand_usd_per_hour=prices[zone].on_demand_usd_per_hour,
            counts=counts,
            spot_prices=prices[zone].spot_prices,
        )
    regions = [each.region for each in prices.values()]
    regions += [place[1] for zone in known if (place := cloud_and_region(zone))]
    return flat.applied_to(market, [*known, *regions]) if flat else market


def _zone_files(folder: str | os.PathLike[str], machine: str | None) -> dict[str, list[str]]:
    try:
        names = os.listdir(folder)
    except OSError as error:
        raise BadArgument(
            f"The trace folder {folder} cannot be listed: {error.strerror}. "
            "Name a folder that holds <zone>.json files."
        ) from None
    files: dict[str, list[str]] = {}
    machines = set()
    # Archives made on macOS put a hidden ._<name> beside every file.
    for name in sorted(n for n in names if n.endswith(".json") and n[0] != "."):
        stem = name.removesuffix(".json")
        zone, _, suffix = stem.partition("_")
        if not cloud_and_region(zone):
            zone, suffix = stem, ""
        machines.add(suffix)
        if machine in (None, suffix):
            files.setdefault(zone, []).append(name)
    if not machines:
        raise BadArgument(f"The trace folder {folder} has no <zone>.json file. {_SHAPE}")
    if not files:
        others = suggest(str(machine), machines - {""}) if any(machines) else "Leave it out."
        raise BadArgument(f"The trace {folder} has no file for the machine {machine!r}. {others}")
    return files


def _prices(path: Path, zones: list[str], flat: FlatPrices | None) -> Mapping[str, ZonePrices]:
    from airflow_skynomad.markets.prices import COLUMNS, read_prices

    if not path.exists():
        if flat is None:
            raise BadArgument(f"{path} is missing. It needs the columns {', '.join(COLUMNS)}.")
        return {zone: _flat_zone_prices(path, zone, flat) for zone in zones}
    prices = read_prices(path)
    for zone in zones:
        if zone not in prices:
            raise BadArgument(
                f"{path} has no row for zone {zone!r}. Add one, or leave the zone out. "
                f"It prices: {', '.join(sorted(prices)) or 'nothing'}."
            )
    return prices


def _flat_zone_prices(path: Path, zone: str, flat: FlatPrices) -> ZonePrices:
    from airflow_skynomad.markets.prices import ZonePrices

    if not (place := cloud_and_region(zone)):
        raise BadArgument(
            f"{path} is missing, and the region of zone {zone!r} cannot be told from its name. "
            "Add the file, or name zones as AWS and GCP do."
        )
    spot, on_demand = flat.of(zone, place[1])
    if not spot or not on_demand:
        raise BadArgument(
            f"{path} is missing, so zone {zone!r} has no {'on-demand' if spot else 'spot'} price. "
            "Give prices as in --spot-price 0.9 --on-demand-price 3.06."
        )
    return ZonePrices(*place, on_demand, ((0.0, spot),))


def _read_counts(path: Path) -> tuple[float, tuple[int, ...]]:
    from airflow_skynomad.markets.json_file import read_json

    match read_json(path, _SHAPE):
        case {"metadata": {"gap_seconds": gap}, "data": [_, *_] as data}:
            pass
        case _:
            raise BadArgument(f"{path} lacks metadata.gap_seconds or a list in data. {_SHAPE}")
    if type(gap) not in (int, float) or not 0 < gap < math.inf:
        raise BadArgument(f"{path}: gap_seconds is {json.dumps(gap)}. Write a number above 0.")
    for tick, count in enumerate(data):
        if type(count) not in (int, float) or count < 0 or count % 1 != 0:
            raise BadArgument(
                f"{path}: data[{tick}] is {json.dumps(count)}. "
                "Write a whole number of machines, 0 or more."
            )
    return gap, tuple(map(int, data))
