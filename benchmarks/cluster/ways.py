"""The clusters and the ways of using them that the benchmark compares."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple
from unittest.mock import patch

from airflow_skynomad.policy.model import Decision, Offer, Situation
from airflow_skynomad.policy.planner import cluster
from airflow_skynomad.policy.planner.conditions import Conditions
from airflow_skynomad.policy.registry import DEFAULT_POLICY, load_policy
from airflow_skynomad.simulation.model import Case
from airflow_skynomad.simulation.simulate import simulate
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
