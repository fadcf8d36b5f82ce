"""Compare policies on synthetic markets with more frequent and longer outages than the traces."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from airflow_skynomad.cli.output import print_table
from airflow_skynomad.markets.synthetic import synthetic_market
from airflow_skynomad.simulation.model import Case
from airflow_skynomad.simulation.simulate import simulate_all

HOUR = 3600
HISTORY_SECONDS = 72 * HOUR
SEEDS = range(200)
RIVALS = ("paper", "up-s")


def total_usd(cases: Sequence[Case], policy: str) -> float:
    return sum(report.cost_usd for report in simulate_all(cases, policy))


def row(choppiness: int, scarcity: int) -> list[str]:
    markets = (synthetic_market(s, days=5, choppiness=choppiness, scarcity=scarcity) for s in SEEDS)
    cases = [Case(market, 14 * HOUR, 24 * HOUR, HISTORY_SECONDS, 600, 50) for market in markets]
    informed = [replace(case, history_seconds=HISTORY_SECONDS) for case in cases]
    costs = [total_usd(cases, "forecast"), total_usd(informed, "forecast")]
    costs += [total_usd(cases, policy) for policy in RIVALS]
    optimum = total_usd(cases, "optimal")
    return [str(choppiness), str(scarcity), *(f"{usd / optimum:.3f}" for usd in costs)]


def main() -> None:
    rows = [row(choppiness, scarcity) for choppiness, scarcity in product((1, 4), (1, 3))]
    print_table(["choppiness", "scarcity", "forecast", "with history", *RIVALS], rows, right=4)


if __name__ == "__main__":
    main()
