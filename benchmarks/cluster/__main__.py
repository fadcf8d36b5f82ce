"""Run half of the ordinary suite beside a seeded busy cluster, in our way and in the usual ones."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import fmean

from airflow_skynomad.cli.output import print_table
from airflow_skynomad.simulation.simulate import on_every_core
from airflow_skynomad.simulation.suite import load_suite
from benchmarks.cluster.ways import ALONE, CLOUD, CLUSTERS, OURS, TIMEOUT_HOURS, Score, score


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
