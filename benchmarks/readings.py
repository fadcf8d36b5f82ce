"""Compare other interpretations of the paper's policies with the costs that its authors got.

The interpretations are inferred from the costs in reference.csv, not from the authors' code. Each
column adds one change to the column before. It exits 2 without the benchmark's files.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from statistics import fmean

from airflow_skynomad.cli.output import print_table
from airflow_skynomad.policy.baselines.uniform import (
    UniformByAvailability,
    UniformByAvailabilityAndPrice,
    UniformSwitching,
    availability,
)
from airflow_skynomad.policy.history import Seen
from airflow_skynomad.policy.model import Decision, Mode, Offer, Policy, Situation, Zone
from airflow_skynomad.policy.paper.lifetimes import PRIOR_HOURS, nelson_aalen, virtual_lifetimes
from airflow_skynomad.policy.paper.policy import Paper, _State
from airflow_skynomad.policy.rules import spot_offers
from airflow_skynomad.simulation.model import Case
from airflow_skynomad.simulation.simulate import run_policy
from airflow_skynomad.simulation.suite import load_suite
from benchmarks.policies import Costs, ratios, read_reference

SAME_JOB = 0.01
"""Two costs of a job count as equal if they differ by at most this share."""
_ROUNDING_HOURS = 1e-6


@dataclass(frozen=True)
class SwitchingAfterWork(UniformSwitching):
    """This variant of UP(S) avoids the last region where a machine outlived its cold start."""

    def choose(self, situation: Situation) -> Decision:
        # It never probes, so every life in the history is one of its own machines.
        worked = [
            (end.first_hours, zone)
            for zone, spans in situation.history.items()
            for start, end in pairwise(spans)
            if start.seen is Seen.AVAILABLE
            if end.first_hours - start.first_hours
            > situation.job.cold_start_hours + _ROUNDING_HOURS
        ]
        return super().choose(replace(situation, last_zone=max(worked)[1] if worked else None))


@dataclass(frozen=True)
class SteadyAvailabilityAndPrice(UniformByAvailabilityAndPrice):
    """This variant of UP(AP) leaves a spot machine only for a zone that scores clearly higher."""

    least_gain: float = 0.2

    def choose(self, situation: Situation) -> Decision:
        decision, running = super().choose(situation), situation.running
        if running is None or running.offer.mode is Mode.ON_DEMAND:
            return decision

        def score(offer: Offer) -> float:
            return self._score(offer, availability(situation, offer.zone, self.rounds))

        own = next(offer for offer in spot_offers(situation) if offer.zone == running.offer.zone)
        least = (1 + self.least_gain) * score(own)
        attempts = [each for each in decision.attempts if each.offer and score(each.offer) > least]
        return replace(decision, attempts=attempts)


@dataclass(frozen=True)
class ProbingOnce(Paper):
    """This variant of the paper's policy probes once, then learns only from its machines."""

    def probes(self, situation: Situation) -> Sequence[Zone]:
        return super().probes(situation) if situation.last_probe_hours is None else []


@dataclass(frozen=True)
class Unpausing(ProbingOnce):
    """This variant probes once, and also never ends a machine in order to wait."""

    def _states(self, situation: Situation, value_per_hour: float) -> tuple[_State, list[_State]]:
        current, others = super()._states(situation, value_per_hour)
        return current, [state for state in others if state.offer]


@dataclass(frozen=True)
class Shunning(Unpausing):
    """This variant also skips zones where a machine is not expected to outlive its cold start."""

    def _states(self, situation: Situation, value_per_hour: float) -> tuple[_State, list[_State]]:
        current, others = super()._states(situation, value_per_hour)
        return current, [s for s in others if s.lifetime_hours > situation.job.cold_start_hours]


def lifetime_without_tail(situation: Situation, zone: Zone) -> float:
    """Return a new machine's expected life, assuming that none outlives the longest one seen."""
    lifetimes = virtual_lifetimes(situation.history.get(zone, ()))
    if not any(was_preempted for _, was_preempted in lifetimes):
        return PRIOR_HOURS
    curve = nelson_aalen(lifetimes)
    return sum(
        (to_hours - from_hours) * math.exp(-hazard)
        for (from_hours, to_hours), hazard in zip(
            pairwise(curve.hours), curve.hazards[1:], strict=True
        )
    )


Cost = Callable[[Case], float]


def cost_of(policy: Policy, probe_seconds: float | None = None) -> Cost:
    def cost_usd(case: Case) -> float:
        case = replace(case, probe_seconds=probe_seconds or case.probe_seconds)
        return run_policy(case, policy).cost_usd

    return cost_usd


READINGS: dict[str, dict[str, Cost]] = {
    "up-s": {
        "ours": cost_of(UniformSwitching()),
        "last worked": cost_of(SwitchingAfterWork()),
    },
    "up-a": {"ours": cost_of(UniformByAvailability())},
    "up-ap": {
        "ours": cost_of(UniformByAvailabilityAndPrice()),
        "hourly probes": cost_of(UniformByAvailabilityAndPrice(), probe_seconds=3600),
        "steadier": cost_of(SteadyAvailabilityAndPrice(rounds=20), probe_seconds=3600),
    },
    "paper": {
        "ours": cost_of(Paper()),
        "one round": cost_of(ProbingOnce()),
        "no pause": cost_of(Unpausing()),
        "no tail": cost_of(Shunning(lifetime_without_tail)),
    },
}
NAMES_IN_REFERENCE = {"paper": ("paper-v100-settings", "paper-h100-settings")}


def print_scenarios(columns: dict[str, Costs], authors: Costs) -> None:
    by_scenario = [ratios(costs, authors) for costs in columns.values()]
    rows = [[name, *(f"{each[name] - 1:+.1%}" for each in by_scenario)] for name in by_scenario[0]]
    gaps = [[abs(ratio - 1) for ratio in each.values()] for each in by_scenario]
    agreeing = [
        sum(abs(costs[job] / usd - 1) <= SAME_JOB for job, usd in authors.items())
        for costs in columns.values()
    ]
    rows.append(["mean gap", *(f"{fmean(each):.1%}" for each in gaps)])
    rows.append([f"jobs within {SAME_JOB:.0%}, of {len(authors)}", *map(str, agreeing)])
    print_table(["scenario", *columns], rows, right=len(columns))


def print_jobs(columns: dict[str, Costs], authors: Costs) -> None:
    rows = [
        [job[0], f"{job[1]:.0f}", *(f"{costs[job]:.2f}" for costs in (*columns.values(), authors))]
        for job in authors
    ]
    print_table(["scenario", "start", *columns, "authors"], rows, right=len(columns) + 2)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with scenarios.json and reference.csv")
    parser.add_argument("--policy", action="append", choices=READINGS, help="default: all")
    parser.add_argument("--scenario", action="append", help="repeatable; default: all")
    parser.add_argument("--jobs", action="store_true", help="also print each job's dollars")
    arguments = parser.parse_args()
    for name in ("scenarios.json", "reference.csv"):
        if not (arguments.folder / name).is_file():
            parser.error(f"{arguments.folder / name} is missing. Name the benchmark's folder.")
    cases = load_suite(arguments.folder / "scenarios.json")
    known = list(dict.fromkeys(case.scenario for case in cases))
    chosen = arguments.scenario or known
    if unknown := [name for name in chosen if name not in known]:
        parser.error(f"the suite has no {', '.join(unknown)}. It has {', '.join(known)}.")
    jobs = {(case.scenario, case.start_seconds): case for case in cases if case.scenario in chosen}
    reference = read_reference(arguments.folder)
    for policy in arguments.policy or READINGS:
        columns = {
            name: {job: cost_usd(case) for job, case in jobs.items()}
            for name, cost_usd in READINGS[policy].items()
        }
        for published in NAMES_IN_REFERENCE.get(policy, (policy,)):
            authors = {job: reference[published][job] for job in jobs}
            print(f"Against the authors' {published}:")
            print_scenarios(columns, authors)
            if arguments.jobs:
                print()
                print_jobs(columns, authors)
            print(flush=True)
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
