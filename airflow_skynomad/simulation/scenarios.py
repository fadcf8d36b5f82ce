"""The markets over which a plan is simulated, made from a job's candidate zones."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from airflow_skynomad.durations import format_duration
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.markets.flat_prices import EVERYWHERE, FlatPrices
from airflow_skynomad.markets.market import Market, ZoneTrace
from airflow_skynomad.markets.synthetic import synthetic_market
from airflow_skynomad.markets.traces import load_trace, trace_zones
from airflow_skynomad.simulation.model import LONGEST_STEP_SECONDS

# Choppiness and scarcity, from calm to choppy. The first three span the range by themselves.
_WEATHERS = ((0.5, 0.5), (2.0, 1.5), (8.0, 4.0), (1.0, 1.0), (4.0, 2.0), (1.0, 3.0))
MOST_SCENARIOS = len(_WEATHERS)


@dataclass(frozen=True)
class Candidate:
    """A zone, and its prices for one machine."""

    name: str
    """Unique, and what `skynomad record` would call it."""
    zone: str
    cloud: str
    region: str
    machine_type: str
    speed: float
    spot_usd_per_hour: float | None
    on_demand_usd_per_hour: float | None


@dataclass(frozen=True)
class Recorded:
    folder: Path
    plays_from_seconds: float | None = None
    """Set where the placement itself plays this trace, and so bills its prices."""


@dataclass(frozen=True)
class Scenarios:
    starts: Sequence[tuple[Market, float]]
    """Each is a market, and the second at which the job starts in it."""
    assumptions: Sequence[str]


def synthetic(candidates: Sequence[Candidate], count: int, seconds: float) -> Scenarios:
    # A synthetic market lists its cheapest, least reliable zones first.
    ranked = sorted(candidates, key=lambda each: (each.spot_usd_per_hour or math.inf) / each.speed)
    starts = []
    for seed, (choppiness, scarcity) in enumerate(_WEATHERS[:count]):
        days = math.ceil(seconds / 86400) + 1
        made_up = synthetic_market(
            seed, num_zones=len(ranked), days=days, choppiness=choppiness, scarcity=scarcity
        )
        capacity = {each.name: trace for each, trace in zip(ranked, made_up.values(), strict=True)}
        starts.append((_at_live_prices(candidates, capacity), 0.0))
    return Scenarios(
        starts,
        [
            f"Capacity is made up: {count} synthetic markets from calm to choppy, with 8 to 32 "
            "machines to a zone, at today's prices. `skynomad record` measures your own."
        ],
    )


def recorded(
    candidates: Sequence[Candidate], trace: Recorded, count: int, seconds: float
) -> Scenarios:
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
    return Scenarios([(market, first + span * i / count) for i in range(count)], assumptions)


def _at_live_prices(
    candidates: Sequence[Candidate], capacity: Mapping[str, ZoneTrace]
) -> dict[str, ZoneTrace]:
    # A trace has both prices in every zone, so one that is missing is made too dear to choose.
    too_dear = 10 * max(each.on_demand_usd_per_hour or 0.0 for each in candidates)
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
    """The simulator steps once a tick, which is too slow for a long job on a fine trace."""
    group = int(min(LONGEST_STEP_SECONDS, seconds / 100) // trace.tick_seconds)
    if group <= 1:
        return trace
    counts = tuple(min(trace.counts[i : i + group]) for i in range(0, len(trace.counts), group))
    return replace(trace, tick_seconds=trace.tick_seconds * group, counts=counts)
