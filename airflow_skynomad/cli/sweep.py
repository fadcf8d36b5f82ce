"""Run the paper's experiments on recorded traces, and write a CSV file and figures.

examples:
  skynomad sweep --trace traces/gcp-h100 --trace traces/aws-v100 --out results
  skynomad sweep --trace my-trace --out results --experiment deadline --work 14h --jobs 5
"""

from __future__ import annotations

import argparse
import csv
import json
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from airflow_skynomad.cli import market
from airflow_skynomad.cli.output import print_table, printable, progress
from airflow_skynomad.cli.policies import check_policies
from airflow_skynomad.durations import format_duration, parse_duration
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.limits import CHECKPOINT_GB, NODES
from airflow_skynomad.simulation.experiments import Design, Experiment, Point, points

if TYPE_CHECKING:
    from airflow_skynomad.markets.market import Market
    from airflow_skynomad.simulation.sweep import Score

N = TypeVar("N", int, float)
_POLICIES = ("forecast", "paper", "paper-oracle", "up", "up-s", "up-a", "up-ap")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="for sweep.csv and the figures")
    add("--experiment", action="append", choices=[*map(str, Experiment)], help="default: all")
    add("--policy", action="append", metavar="NAME", help=f"default: {', '.join(_POLICIES)}")
    add("--jobs", type=_at_least(1), default=20, metavar="N", help="starts a point; default: 20")
    add("--workers", type=_at_least(1), metavar="N", help="processes; default: one a core")
    add("--json", action="store_true", help="print one JSON object a row, not a table")

    traces = parser.add_argument_group("traces", "all but accelerators use the first")
    add = traces.add_argument
    add("--trace", type=Path, action="append", required=True, metavar="FOLDER", help="repeatable")
    market.add_zone_and_price_flags(traces)

    add = parser.add_argument_group("the default job", "as in the paper").add_argument
    shown = "default: %(default)s"
    add("--work", default="100h", metavar="TIME", help=shown)
    add("--deadline-ratio", type=_at_least(1.0), default=1.5, metavar="X", help=shown)
    add("--cold-start", default="6m", metavar="TIME", help=shown)
    add("--checkpoint-gb", type=_at_least(0.0), default=50.0, metavar="GB", help=shown)
    add("--num-zones", type=_at_least(1), default=8, metavar="N", help=f"most available; {shown}")
    add("--num-nodes", type=_at_least(1), default=1, metavar="N", help=shown)

    add = parser.add_argument_group("the points", "values with spaces between them").add_argument
    for flag, kind, unit, values in [
        ("--deadline-ratios", _at_least(1.0), "X", [1.0, 1.1, 1.25, 1.5, 1.75, 2.0]),
        ("--zone-counts", _at_least(1), "N", [1, 2, 3, 4, 5, 6, 7, 8]),
        ("--checkpoint-sizes", _at_least(0.0), "GB", [0, 50, 200, 500, 1000, 2000, 4000]),
    ]:
        add(flag, type=kind, nargs="+", default=values, metavar=unit, help=shown)


def run(arguments: argparse.Namespace) -> int:
    from airflow_skynomad.simulation.sweep import Sweep

    policies = arguments.policy or _POLICIES
    check_policies(policies)
    experiments = [each for each in Experiment if each in (arguments.experiment or [each])]
    planned = list(points(_traces(arguments), experiments, _design(arguments)))
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadArgument(f"--out {arguments.out} cannot be a folder: {error.strerror}.") from None
    _tell_rounding(planned)

    sweep = Sweep(planned, policies)
    scores = sweep.scores(list(progress(sweep.reports(arguments.workers), len(sweep))))
    try:
        _save(scores, arguments.out)
    finally:
        # Print the results even if saving them fails, since they took minutes to compute.
        _print(scores, as_json=arguments.json)
    return 0


def _at_least(least: N) -> Callable[[str], N]:
    def number(text: str) -> N:
        value = type(least)(text)
        if not least <= value < math.inf:
            raise argparse.ArgumentTypeError(f"{text} must be {least:g} or more")
        return value

    return number


def _traces(arguments: argparse.Namespace) -> dict[str, Market]:
    names = [folder.resolve().name for folder in arguments.trace]
    if len(set(names)) < len(names):
        names = [str(folder) for folder in arguments.trace]
    return {
        printable(name): market.recorded(folder, arguments)
        for name, folder in zip(names, arguments.trace, strict=True)
    }


def _design(arguments: argparse.Namespace) -> Design:
    NODES.check("--num-nodes", arguments.num_nodes)
    CHECKPOINT_GB.check("--checkpoint-gb", arguments.checkpoint_gb)
    CHECKPOINT_GB.check("--checkpoint-sizes", max(arguments.checkpoint_sizes))
    cold_start = parse_duration("--cold-start", arguments.cold_start, allow_zero=True)
    return Design(
        work_seconds=parse_duration("--work", arguments.work).total_seconds(),
        deadline_ratio=arguments.deadline_ratio,
        cold_start_seconds=cold_start.total_seconds(),
        checkpoint_gb=arguments.checkpoint_gb,
        num_zones=arguments.num_zones,
        num_nodes=arguments.num_nodes,
        jobs=arguments.jobs,
        deadline_ratios=arguments.deadline_ratios,
        zone_counts=arguments.zone_counts,
        checkpoint_sizes_gb=arguments.checkpoint_sizes,
    )


def _tell_rounding(planned: Sequence[Point]) -> None:
    from airflow_skynomad.simulation.optimal import grid_of

    for trace, cases in {point.trace: point.cases for point in planned}.items():
        job = cases[0]
        grids = (grid_of(case) for p in planned if p.trace == trace for case in p.cases)
        is_exact = all(grid.is_exact for grid in grids)
        _tell(
            f"{trace}: {len(cases)} starts. In whole ticks of {job.step_seconds:g} s, the work is "
            f"{job.work_seconds / 3600:g} h and the cold start "
            f"{format_duration(job.cold_start_seconds)}, "
            + ("so optimal is exact." if is_exact else "yet optimal is only approximate here.")
        )


def _save(scores: Sequence[Score], folder: Path) -> None:
    try:
        # The byte-order mark tells Excel that it is UTF-8.
        with (folder / "sweep.csv").open("w", encoding="utf-8-sig", newline="") as file:
            rows = csv.writer(file, lineterminator="\n")
            rows.writerow(asdict(scores[0]))
            rows.writerows(map(_cell, asdict(score).values()) for score in scores)
        _tell(f"Wrote {folder / 'sweep.csv'}")
        if not find_spec("matplotlib"):
            _tell("For figures, install matplotlib: pip install 'airflow-skynomad[plots]'")
            return
        from airflow_skynomad.simulation.plots import draw

        for path in draw(scores, folder):
            _tell(f"Wrote {path}")
    except OSError as error:
        raise SkyNomadError(f"The results cannot be saved in {folder}: {error}.") from None


def _cell(value: object) -> object:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # The quote stops a spreadsheet from running it as a formula.
    return f"{value:.6g}" if isinstance(value, float) else value


def _print(scores: Sequence[Score], *, as_json: bool) -> None:
    if as_json:
        for score in scores:
            print(json.dumps(asdict(score)))
        return
    numbers = ["cost $", "+/-", "/ optimal", "deadlines", "accuracy", "overlap"]
    rows = [
        [
            score.experiment,
            score.value if isinstance(score.value, str) else f"{score.value:g}",
            score.policy,
            f"{score.mean_cost_usd:,.2f}",
            "" if score.standard_error_usd is None else f"{score.standard_error_usd:,.2f}",
            f"{score.ratio_to_optimal:.3f}",
            f"{score.deadlines_met}/{score.jobs}",
            f"{score.selection_accuracy:.0%}",
            f"{score.overlap_with_optimal:.0%}",
        ]
        for score in scores
    ]
    print_table(["experiment", "at", "policy", *numbers], rows, right=len(numbers))


def _tell(text: str) -> None:
    print(printable(text), file=sys.stderr)
