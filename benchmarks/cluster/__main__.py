"""Run half of the ordinary suite beside a seeded busy cluster, in our way and in the usual ones."""

from __future__ import annotations

import argparse
import contextlib
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple
from unittest.mock import patch

from airflow_skynomad.cli.output import print_table
from airflow_skynomad.policy.model import Decision, Offer, Situation
from airflow_skynomad.policy.planner import cluster
from airflow_skynomad.policy.planner.conditions import Conditions
from airflow_skynomad.policy.registry import DEFAULT_POLICY, load_policy
from airflow_skynomad.simulation.model import Case
from airflow_skynomad.simulation.simulate import on_every_core, simulate
from airflow_skynomad.simulation.suite import load_suite
from benchmarks.cluster.replay import run, rushes

CLUSTERS = {"light": (2.0, 8.0), "busy": (6.0, 6.0), "crowded": (18.0, 4.0)}
"""The mean hours for which each cluster is full, and then has room."""
EVICTING_SHARE = 0.5
OURS, ALONE, CLOUD = "SkyNomad", "the cluster alone", "the cloud alone"
TIMEOUT_HOURS = {"leave after 1 min": 1 / 60, "leave after 1 h": 1.0, "leave after 4 h": 4.0}


class Score(NamedTuple):
    """One job's cost as a share of on-demand, and whether it was late."""

    share: float
    is_late: bool


@contextlib.contextmanager
def fixed_timeout(hours: float) -> Iterator[None]:
    """Have a job without a machine wait this long for the cluster, and never return by choice.

    It keeps our policy in the cloud and our safety net, which the tools that work this way lack.
    """
    is_worth_a_place = cluster.is_worth_a_place

    def queues(offer: Offer, decision: Decision, seen: Situation, known: Conditions) -> bool:
        is_waiting = seen.running is None and (
            seen.idle_hours < hours or not known.is_queue_blocked
        )
        may_join = known.queued_pool is not None or seen.idle_hours < hours
        return is_waiting and may_join and is_worth_a_place(offer, decision, seen, known)

    with patch.multiple(cluster, is_worth_a_place=queues, wait_hours=lambda *_: hours):
        yield


def score(way: str, kind: str, seed: int, case: Case) -> Score:
    """Run one job in one of the ways, beside its own draw of that kind of cluster."""
    if way == CLOUD:
        report = simulate(case, DEFAULT_POLICY)
        return Score(report.cost_usd / report.on_demand_cost_usd, not report.deadline_met)
    name = f"{seed} {kind} {case.scenario} {case.start_seconds}"
    busy = rushes(name, case, *CLUSTERS[kind], EVICTING_SHARE)
    with fixed_timeout(TIMEOUT_HOURS[way]) if way in TIMEOUT_HOURS else contextlib.nullcontext():
        result = run(case, load_policy(DEFAULT_POLICY), busy, has_cloud=way != ALONE)
    return Score(result.cost_usd / result.report.on_demand_cost_usd, result.is_late)


def _share(scores: Sequence[Score]) -> float:
    return fmean(each.share for each in scores)


def _late(scores: Sequence[Score]) -> int:
    return sum(each.is_late for each in scores)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder that holds ordinary.json")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    cases, columns = load_suite(arguments.folder / "ordinary.json")[::2], {}
    in_the_cloud = list(on_every_core(partial(score, CLOUD, "", 0), cases))
    for kind in CLUSTERS:
        columns[kind] = {CLOUD: in_the_cloud} | {
            way: list(on_every_core(partial(score, way, kind, arguments.seed), cases))
            for way in (ALONE, *TIMEOUT_HOURS, OURS)
        }
    print(f"The mean cost as a share of on-demand, and how many of {len(cases)} jobs were late.")
    rows = [
        [way, *(f"{_share(each[way]):.3f}, {_late(each[way]):3}" for each in columns.values())]
        for way in (ALONE, CLOUD, *TIMEOUT_HOURS, OURS)
    ]
    print_table(["way", *CLUSTERS], rows, right=len(CLUSTERS))
    checks = {}
    for kind, ways in columns.items():
        # Only the cluster alone may be cheaper, and only by missing deadlines.
        rivals = [
            each for way, each in ways.items() if way != OURS and not (way == ALONE and _late(each))
        ]
        checks[f"{kind}: no deadline missed"] = not _late(ways[OURS])
        checks[f"{kind}: cheaper than the others"] = _share(ways[OURS]) < min(map(_share, rivals))
    for claim, holds in checks.items():
        print(f"{'met' if holds else 'MISSED':8}{claim}")
    return int(not all(checks.values()))


if __name__ == "__main__":
    sys.exit(main())
