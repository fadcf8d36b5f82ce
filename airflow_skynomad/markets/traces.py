"""Recorded markets: a folder with one `<zone>.json` for each zone, and a `prices.csv`."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterable
from pathlib import Path

from airflow_skynomad.errors import BadArgument, suggest
from airflow_skynomad.markets.market import Market, ZoneTrace

_SHAPE = 'A zone file looks like {"metadata": {"gap_seconds": 600}, "data": [1, 1, 0]}.'


def trace_zones(folder: str | os.PathLike[str]) -> list[str]:
    """The trace's zone names, sorted. It opens no file, so a DAG parse can afford it."""
    try:
        names = os.listdir(folder)
    except OSError as error:
        raise BadArgument(
            f"The trace folder {folder} cannot be listed: {error.strerror}. "
            "Name a folder that holds <zone>.json files and a prices.csv."
        ) from None
    # Archives made on macOS put a hidden ._<name> beside every file.
    zones = [n.removesuffix(".json") for n in names if n.endswith(".json") and n[0] != "."]
    if not zones:
        raise BadArgument(f"The trace folder {folder} has no <zone>.json file. {_SHAPE}")
    return sorted(zones)


def load_trace(folder: str | os.PathLike[str], zones: Iterable[str] | None = None) -> Market:
    """The market of the given zones, or of all that the folder has."""
    from airflow_skynomad.markets.prices import COLUMNS, read_prices

    known = trace_zones(folder)
    wanted = known if zones is None else list(zones)
    if not wanted or isinstance(zones, str):
        raise BadArgument(f"zones={zones!r} must be a list of zones from: {', '.join(known)}.")
    for zone in wanted:
        if zone not in known:
            raise BadArgument(f"The trace {folder} has no zone {zone!r}. {suggest(zone, known)}")

    path = Path(folder, "prices.csv")
    if not path.exists():
        raise BadArgument(f"{path} is missing. It needs the columns {', '.join(COLUMNS)}.")
    prices = read_prices(path)
    market = {}
    for zone in wanted:
        if zone not in prices:
            raise BadArgument(
                f"{path} has no row for zone {zone!r}. Add one, or leave the zone out. "
                f"It prices: {', '.join(sorted(prices)) or 'nothing'}."
            )
        tick_seconds, counts = _read_counts(Path(folder, f"{zone}.json"))
        market[zone] = ZoneTrace(
            name=zone,
            region=prices[zone].region,
            cloud=prices[zone].cloud,
            tick_seconds=tick_seconds,
            on_demand_usd_per_hour=prices[zone].on_demand_usd_per_hour,
            counts=counts,
            spot_prices=prices[zone].spot_prices,
        )
    return market


def _read_counts(path: Path) -> tuple[float, tuple[int, ...]]:
    match _read_json(path):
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


def _read_json(path: Path) -> object:
    from airflow_skynomad.markets.spreadsheet import read_text

    def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        members: dict[str, object] = {}
        for key, value in pairs:
            if key in members:
                raise ValueError(f"it has two values for {key!r}")
            members[key] = value
        return members

    text = read_text(path)
    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise BadArgument(
            f"{path}, line {error.lineno}, column {error.colno}: not JSON ({error.msg}). {_SHAPE}"
        ) from None
    except (ValueError, RecursionError) as error:
        raise BadArgument(f"{path} cannot be read: {error}. {_SHAPE}") from None
