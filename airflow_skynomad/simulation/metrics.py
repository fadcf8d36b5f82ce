"""These metrics compare a policy's schedule with the cheapest offers and with the optimum."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

from airflow_skynomad.markets.market import Market
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.simulation.model import Case, Stint


def selection_accuracy(case: Case, stints: Sequence[Stint]) -> float:
    """Return the share of machine time that was spent at the lowest price available at the time."""
    step, cheapest_seconds, all_seconds = case.step_seconds, 0.0, 0.0
    for stint in stints:
        trace = case.market[stint.zone]
        steps = range(math.floor(stint.from_seconds / step) + 1, math.ceil(stint.to_seconds / step))
        cuts = [stint.from_seconds, *(index * step for index in steps), stint.to_seconds]
        for start, end in pairwise(cuts):
            at = (start + end) / 2
            is_spot = stint.mode is Mode.SPOT
            paid = trace.spot_usd_per_hour(at) if is_spot else trace.on_demand_usd_per_hour
            all_seconds += end - start
            if paid <= _lowest_usd_per_hour(case, at):
                cheapest_seconds += end - start
    return cheapest_seconds / all_seconds if all_seconds else 0.0


def overlap(market: Market, stints: Sequence[Stint], others: Sequence[Stint]) -> float:
    """Return how similarly two schedules divide their machine time among regions, from 0 to 1.

    It compares regions because the zones of one often share a price, and the optimum picks any.
    """
    ours, theirs = _region_shares(market, stints), _region_shares(market, others)
    return sum(min(share, theirs.get(region, 0.0)) for region, share in ours.items())


def standard_error(values: Sequence[float]) -> float | None:
    """Return the standard error of the mean, or None for fewer than two values."""
    if len(values) < 2:
        return None
    # SciPy is slow to import, and most commands that load this module never get here.
    from scipy import stats  # type: ignore[import-untyped]

    return float(stats.sem(values))


def _lowest_usd_per_hour(case: Case, at_seconds: float) -> float:
    return min(
        min(trace.on_demand_usd_per_hour, trace.spot_usd_per_hour(at_seconds))
        if trace.has_capacity(at_seconds, case.num_nodes)
        else trace.on_demand_usd_per_hour
        for trace in case.market.values()
    )


def _region_shares(market: Market, stints: Sequence[Stint]) -> dict[str, float]:
    seconds: dict[str, float] = defaultdict(float)
    for stint in stints:
        seconds[market[stint.zone].region] += stint.to_seconds - stint.from_seconds
    total = sum(seconds.values())
    return {region: part / total for region, part in seconds.items() if part}
