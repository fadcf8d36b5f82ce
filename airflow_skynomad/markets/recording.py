"""This module writes a trace folder tick by tick, so that it can be read at any moment."""

from __future__ import annotations

import csv
import io
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.markets.prices import COLUMNS


@dataclass
class ZoneRecording:
    """A zone recording holds the capacity and the prices seen so far in one zone."""

    name: str
    cloud: str
    region: str
    machine_type: str
    on_demand_usd_per_hour: float
    spot_prices: list[tuple[float, float]]
    """Pairs of (start second, dollars per hour). The first starts at second 0."""
    seen: list[int | None] = field(default_factory=list)
    """The number of machines found in each tick, or None if that tick's probe gave no answer."""

    @property
    def answers(self) -> list[int]:
        return [count for count in self.seen if count is not None]

    def counts(self) -> list[int]:
        """Return the number of machines in each tick, repeating the last answer where none came.

        A trace cannot say "unknown", and 0 would mean a preemption.
        """
        last = self.answers[0]
        return [last := (last if count is None else count) for count in self.seen]


def check_unused(folder: Path) -> None:
    """Raise `BadArgument` unless the folder is missing or empty."""
    if os.path.lexists(folder) and (not os.path.isdir(folder) or os.listdir(folder)):
        raise BadArgument(f"{folder} is in use. Name a new or empty folder for each recording.")


def claim(folder: Path) -> None:
    """Reserve an unused folder for a recording. If two recordings race for it, one is refused."""
    check_unused(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "prices.csv").touch(exist_ok=False)
    except OSError as error:
        raise BadArgument(f"{folder} cannot take a recording: {error.strerror}.") from None


def release_if_empty(folder: Path) -> None:
    """Free the folder if nothing was recorded, so that the same command can be run again."""
    if not any(folder.glob("*.json")):
        (folder / "prices.csv").unlink(missing_ok=True)


def write(folder: Path, zones: Sequence[ZoneRecording], metadata: Mapping[str, object]) -> None:
    """Write the trace so far, leaving out the file of any zone that has never answered.

    Prices are written first, because a zone's file cannot be loaded without them.
    """
    _replace(folder / "prices.csv", _prices_csv(zones))
    for zone in zones:
        if zone.answers:
            unknown = [tick for tick, count in enumerate(zone.seen) if count is None]
            about = {**metadata, "machine_type": zone.machine_type, "unknown_ticks": unknown}
            text = json.dumps({"metadata": about, "data": zone.counts()})
            _replace(folder / f"{zone.name}.json", text + "\n")


def _prices_csv(zones: Sequence[ZoneRecording]) -> str:
    text = io.StringIO()
    rows = csv.writer(text, lineterminator="\n")
    rows.writerow(COLUMNS)
    rows.writerows(
        (zone.cloud, zone.region, zone.name, second, usd, zone.on_demand_usd_per_hour)
        for zone in zones
        for second, usd in zone.spot_prices
    )
    return text.getvalue()


def _replace(path: Path, text: str) -> None:
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise SkyNomadError(f"{path} cannot be written: {error.strerror}.") from None
