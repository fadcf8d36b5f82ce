"""A sweep runs every policy at every point of the experiments, and averages over the starts."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import fmean

from airflow_skynomad.simulation.experiments import Experiment, Point
from airflow_skynomad.simulation.metrics import overlap, selection_accuracy, standard_error
from airflow_skynomad.simulation.model import Case, Report
from airflow_skynomad.simulation.simulate import SINGLE_ZONE, simulate_all


@dataclass(frozen=True)
class Score:
    """A score summarises one policy at one point. Its fields are the columns of the CSV file."""

    experiment: Experiment
    trace: str
    value: str | float
    policy: str
    zones: int
    jobs: int
    mean_cost_usd: float
    standard_error_usd: float | None
    ratio_to_optimal: float
    deadlines_met: int
    selection_accuracy: float
    overlap_with_optimal: float


class Sweep:
    """A sweep holds the simulations that the points need, and runs a shared one only once."""

    def __init__(self, points: Sequence[Point], policies: Sequence[str]) -> None:
        self._points = sorted(points, key=lambda point: list(Experiment).index(point.experiment))
        self._cases = {
            policy: {
                _key(run): run
                for point in points
                for case in point.cases
                for run in _runs(case, policy)
            }
            for policy in ("optimal", *policies)
        }

    def __len__(self) -> int:
        return sum(map(len, self._cases.values()))

    def reports(self, workers: int | None = None) -> Iterator[Report]:
        """Run the simulations on `workers` processes, and yield their reports."""
        for policy, cases in self._cases.items():
            yield from simulate_all(list(cases.values()), policy, workers)

    def scores(self, reports: Sequence[Report]) -> list[Score]:
        """Return the score of every policy at every point, from the simulations' reports."""
        found = {(report.policy, _key(report.case)): report for report in reports}
        return [_score(point, policy, found) for point in self._points for policy in self._cases]


def _runs(case: Case, policy: str) -> list[Case]:
    """Return the simulations that score a policy on a case.

    The single-zone policy `up` needs one for each zone. They are listed separately so that points
    can share them.
    """
    if policy != SINGLE_ZONE:
        return [case]
    # It never moves, so one run serves every checkpoint size.
    return [replace(case, market={z: t}, checkpoint_gb=0.0) for z, t in case.market.items()]


def _key(case: Case) -> Hashable:
    return tuple(case.market), *(v for name, v in vars(case).items() if name != "market")


def _score(point: Point, policy: str, found: Mapping[tuple[str, Hashable], Report]) -> Score:
    best = [found["optimal", _key(case)] for case in point.cases]
    jobs = [[found[policy, _key(run)] for run in _runs(case, policy)] for case in point.cases]
    costs = [fmean(run.cost_usd for run in runs) for runs in jobs]
    pairs = [(run, optimum) for runs, optimum in zip(jobs, best, strict=True) for run in runs]
    return Score(
        point.experiment,
        point.trace,
        point.value,
        policy,
        zones=len(point.cases[0].market),
        jobs=len(jobs),
        mean_cost_usd=fmean(costs),
        standard_error_usd=standard_error(costs),
        ratio_to_optimal=fmean(costs) / fmean(optimum.cost_usd for optimum in best),
        deadlines_met=sum(all(run.deadline_met for run in runs) for runs in jobs),
        selection_accuracy=fmean(selection_accuracy(o.case, run.stints) for run, o in pairs),
        overlap_with_optimal=fmean(overlap(o.case.market, r.stints, o.stints) for r, o in pairs),
    )
