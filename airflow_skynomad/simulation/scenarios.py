"""This module builds the markets on which a plan is simulated, from the job's candidate zones."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from airflow_skynomad.durations import format_duration
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.markets.flat_prices import EVERYWHERE, FlatPrices
from airflow_skynomad.markets.market import Market, ZoneTrace
from airflow_skynomad.markets.synthetic import synthetic_market
from airflow_skynomad.markets.traces import load_trace, trace_zones
from airflow_skynomad.simulation.model import LONGEST_STEP_SECONDS

# Each pair is the choppiness and the scarcity of one kind of synthetic market.
_MARKET_KINDS = ((0.5, 0.5), (2.0, 1.5), (8.0, 4.0), (1.0, 1.0), (4.0, 2.0), (1.0, 3.0))


@dataclass(frozen=True)
class Candidate:
    """A candidate is a zone and machine type where the job may run, with one machine's prices."""

    name: str
    """A unique name, the same that `skynomad record` would give it."""
    zone: str
    cloud: str
    region: str
    machine_type: str
    speed: float
    spot_usd_per_hour: float | None
    on_demand_usd_per_hour: float | None
    gpus: str | None = None
    """The kind of GPU, such as "L4-24GB:1", or None if the placement names a machine type."""
    is_speed_known: bool = True


@dataclass(frozen=True)
class Recorded:
    """This names a recorded trace on which a plan is simulated."""

    folder: Path
    plays_from_seconds: float | None = None
    """Where in the trace a `Local` placement starts, if it replays this trace.

    The plan then uses the trace's prices.
    """


@dataclass(frozen=True)
class Scenarios:
    """This is a numbered series of markets, so that each variant of a job meets the same ones."""

    seconds: float
    assumptions: Sequence[str]
    recorded: Market | None = None
    starts: Sequence[float] = ()

    def market(self, index: int, zones: Sequence[Candidate]) -> tuple[Market, float]:
        """Return market number `index` for these zones, and the second at which the job starts.

        Any two sets of the same number of zones get the same synthetic capacity.
        """
        if self.recorded:
            return self.recorded, self.starts[index]
        # A synthetic market lists its cheapest, least reliable zones first.
        ranked = sorted(zones, key=spot_usd_per_work_hour)
        days = math.ceil(self.seconds / 86400) + 1
        made_up = _synthetic_market(index, len(ranked), days)
        capacity = {each.name: trace for each, trace in zip(ranked, made_up.values(), strict=True)}
        # On-demand sell-outs depend on the time, so each market starts at a different time.
        return _at_live_prices(zones, capacity), index * days * 86400.0


@lru_cache(maxsize=8)
def _synthetic_market(index: int, num_zones: int, days: int) -> Market:
    choppiness, scarcity = _MARKET_KINDS[index % len(_MARKET_KINDS)]
    return synthetic_market(
        index, num_zones=num_zones, days=days, choppiness=choppiness, scarcity=scarcity
    )


def spot_usd_per_work_hour(each: Candidate) -> float:
    """Return the spot price of an hour of work, or infinity if the zone has no spot price."""
    return (each.spot_usd_per_hour or math.inf) / each.speed


def synthetic(count: int, seconds: float) -> Scenarios:
    """Return a series of synthetic markets that each last at least `seconds`."""
    assumption = (
        f"Capacity is made up: {count} synthetic markets from calm to choppy, with 8 to 32 "
        "machines to a zone, at today's prices. `skynomad record` measures your own."
    )
    return Scenarios(seconds, [assumption])


def recorded(
    candidates: Sequence[Candidate], trace: Recorded, count: int, seconds: float
) -> Scenarios:
    """Return scenarios that replay a recorded trace from `count` evenly spread start times."""
    folder, known = trace.folder, trace_zones(trace.folder)
    names = {
        each.name: name
        for each in candidates
        for name in (each.zone, f"{each.zone}.{each.machine_type}", each.name)
        if name in known
    }
    if not names:
        raise BadArgument(
            f"The trace {folder} has none of this job's zones, only {', '.join(known)}. "
            "Record these placements, or leave --trace out."
        )
    is_played = trace.plays_from_seconds is not None
    # Today's prices replace the trace's, so it need not have any.
    flat = None if is_played else FlatPrices({EVERYWHERE: 1.0}, {EVERYWHERE: 1.0})
    loaded = load_trace(folder, set(names.values()), flat=flat)
    capacity = {ours: _coarsened(loaded[theirs], seconds) for ours, theirs in names.items()}
    market = _at_live_prices(candidates, capacity)
    if is_played:
        market |= capacity
    length = min(each.length_seconds for each in loaded.values())
    span = length - seconds if length > seconds else length
    first = trace.plays_from_seconds or 0.0
    assumptions = [
        f"Capacity is from the trace {folder}, at {count} starts spread over it, "
        f"and prices are {'its own' if is_played else 'those of today'}."
    ]
    if length < seconds:
        assumptions.append(f"The trace lasts only {format_duration(length)}, so it is repeated.")
    if missing := [each.name for each in candidates if each.name not in names]:
        assumptions.append(f"Not in the trace, so never on spot: {', '.join(missing)}.")
    starts = [first + span * index / count for index in range(count)]
    return Scenarios(seconds, assumptions, market, starts)


def _at_live_prices(
    candidates: Sequence[Candidate], capacity: Mapping[str, ZoneTrace]
) -> dict[str, ZoneTrace]:
    # A trace has both prices in every zone, so one that is missing is made too dear to choose.
    too_dear = 10 * max(c.on_demand_usd_per_hour or c.spot_usd_per_hour or 0.0 for c in candidates)
    market = {}
    for each in candidates:
        source = capacity.get(each.name) if each.spot_usd_per_hour else None
        market[each.name] = ZoneTrace(
            name=each.name,
            region=each.region,
            cloud=each.cloud,
            tick_seconds=source.tick_seconds if source else LONGEST_STEP_SECONDS,
            on_demand_usd_per_hour=each.on_demand_usd_per_hour or too_dear,
            counts=source.counts if source else (0,),
            spot_prices=((0.0, each.spot_usd_per_hour or too_dear),),
        )
    return market


def _coarsened(trace: ZoneTrace, seconds: float) -> ZoneTrace:
    """Return the trace with longer ticks, since a fine one is slow to send to worker processes."""
    group = int(min(LONGEST_STEP_SECONDS, seconds / 100) // trace.tick_seconds)
    if group <= 1:
        return trace
    counts = tuple(min(trace.counts[i : i + group]) for i in range(0, len(trace.counts), group))
    return replace(trace, tick_seconds=trace.tick_seconds * group, counts=counts)
