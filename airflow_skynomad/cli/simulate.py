"""Replay jobs on a spot market, through the loop that the operator runs.

examples:
  skynomad simulate --work 14h --deadline 24h --policy forecast --policy optimal
  skynomad simulate --trace my-trace --work 30h --deadline 45h --checkpoint-gb 50
  skynomad simulate --work 14h --actual-work 16h --deadline 24h --save-time 2m --sold-out 50
  skynomad simulate --work 20h --deadline 24h --save-time 30s --save-every 1h --no-saves-on-stop
  skynomad simulate --suite scenarios.json --json

It exits 1 if a policy misses a deadline.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from airflow_skynomad.cli import market
from airflow_skynomad.cli.output import flag, note, progress
from airflow_skynomad.cli.policies import check_policies
from airflow_skynomad.durations import format_duration, parse_duration
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.limits import CHECKPOINT_GB, NODES
from airflow_skynomad.policy.registry import DEFAULT_POLICY
from airflow_skynomad.work_error import read_work_error

if TYPE_CHECKING:
    from airflow_skynomad.simulation.model import Case, Report

_JOB_FLAGS = {
    "work": (str, "TIME", "its run time, such as 14h; required"),
    "deadline": (str, "TIME", "from its start; required"),
    "start": (str, "TIME", "how far into the trace it starts; default: 0"),
    "cold_start": (str, "TIME", "from a launch to the first work; default: 6m"),
    "checkpoint_gb": (float, "GB", "what a move to another region carries; default: 0"),
    "num_nodes": (int, "N", "machines at once, in one zone; default: 1"),
    "probe_interval": (str, "TIME", "default: 2h"),
    "actual_work": (str, "TIME", "what it really needs; the policy is told only --work"),
}
_FIELD_FLAGS = {
    "work_error": ("SHARE", "how much longer than its work a job may take, such as 15%%"),
    "refusal_time": ("TIME", "what a launch takes to find no capacity"),
    "sold_out": ("PERCENT", "how often a zone without spot refuses on-demand too, such as 50"),
    "poll_interval": ("TIME", "the loop's; default with any of these but --work-error: 30s"),
}
_WORLD_FLAGS = {
    "history": "start with the two-hourly samples of this much time before, such as 72h",
    "save_time": "what a save takes; a preemption then loses the work since the last one",
    "save_every": "the work between the job's own saves, or never; default: it saves when asked",
    "checkpoint_interval": "what the policy is told of that; default: nothing",
}
_SWITCHES = {
    "saves_on_stop": "whether the job saves on SIGTERM; default: it does",
    "reports_progress": "whether the job reports its fraction done; default: it does not",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--suite", type=Path, metavar="FILE", help="many jobs, in place of one")
    parser.add_argument(
        "--policy",
        action="append",
        metavar="NAME",
        help=f"a name or package.module:Class; repeat it to compare; default: {DEFAULT_POLICY}",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object a job")
    world = parser.add_argument_group("beyond the paper's model")
    for name, text in _WORLD_FLAGS.items():
        world.add_argument(flag(name), metavar="TIME", help=text)
    for name, text in _SWITCHES.items():
        world.add_argument(flag(name), action=argparse.BooleanOptionalAction, help=text)
    for name, (metavar, text) in _FIELD_FLAGS.items():
        world.add_argument(flag(name), metavar=metavar, help=text)
    job = parser.add_argument_group("one job")
    for name, (kind, metavar, text) in _JOB_FLAGS.items():
        job.add_argument(flag(name), type=kind, metavar=metavar, help=text)
    market.add_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    from airflow_skynomad.cli.simulate_output import as_json, print_job, print_suite
    from airflow_skynomad.simulation.simulate import simulate_all

    cases = _suite(arguments) if arguments.suite else [_job(arguments)]
    cases = _with_cloud_flags(_with_saves(_with_history(cases, arguments), arguments), arguments)
    by_policy: dict[str, list[Report]] = {name: [] for name in arguments.policy or [DEFAULT_POLICY]}
    check_policies(by_policy)

    results = (report for name in by_policy for report in simulate_all(cases, name))
    for report in progress(results, len(cases) * len(by_policy)):
        by_policy[report.policy].append(report)
        if arguments.json:
            print(json.dumps(as_json(report)), flush=True)
    if arguments.suite and not arguments.json:
        print_suite(by_policy)
    elif not arguments.json:
        print_job([report for [report] in by_policy.values()])

    if "optimal" in by_policy:
        _note_rounding(cases)
    for name, reports in by_policy.items():
        _note_misses(name, reports)
    return int(any(not each.deadline_met for reports in by_policy.values() for each in reports))


def _with_history(cases: list[Case], arguments: argparse.Namespace) -> list[Case]:
    if (history := _seconds(arguments, "history")) is None:
        return cases
    cases = [replace(case, history_seconds=history) for case in cases]
    if not any(case.history_ages_seconds for case in cases):
        note(
            "--history gives no sample. The newest would be from 2h before a job, so give "
            "2h or more, and start the job at least that far into the trace."
        )
    return cases


def _with_saves(cases: list[Case], arguments: argparse.Namespace) -> list[Case]:
    """Return the cases with the flags about saving applied. A flag overrides the suite file."""
    from airflow_skynomad.simulation.model import LEAST_SAVE_EVERY_SECONDS

    save = _seconds(arguments, "save_time")
    every = math.inf if arguments.save_every == "never" else _seconds(arguments, "save_every")
    if every and save is None and any(case.save_seconds is None for case in cases):
        raise BadArgument("--save-every needs --save-time: without it, no work is ever lost.")
    if save is not None and save >= (longest := max(case.deadline_seconds for case in cases)):
        raise BadArgument(
            f"--save-time {arguments.save_time} must be less than the deadline of "
            f"{format_duration(longest)}. Give the time that one save takes, such as 2m."
        )
    if every is not None and every < LEAST_SAVE_EVERY_SECONDS:
        raise BadArgument(
            f"--save-every {arguments.save_every} must be {LEAST_SAVE_EVERY_SECONDS}s or more. "
            "Give the work between two saves, such as 30m."
        )
    if (save or every) and "optimal" in (arguments.policy or ()):
        note("optimal knows when to save, and is not charged for it.")
    given: dict[str, Any] = {
        "save_seconds": save,
        "save_every_seconds": every,
        "checkpoint_interval_seconds": _seconds(arguments, "checkpoint_interval"),
        **{name: getattr(arguments, name) for name in _SWITCHES},
    }
    if given := {name: value for name, value in given.items() if value is not None}:
        cases = [replace(case, **given) for case in cases]
        for case in cases:
            case.check_fits()
    return cases


def _with_cloud_flags(cases: list[Case], arguments: argparse.Namespace) -> list[Case]:
    """Return the cases with the flags for refusals, sell-outs, polling and work error applied.

    A flag overrides the suite file.
    """
    given: dict[str, Any] = {
        "refusal_seconds": _seconds(arguments, "refusal_time", allow_zero=True),
        "poll_seconds": _seconds(arguments, "poll_interval"),
        "sold_out_percent": _percent(arguments.sold_out),
    }
    if arguments.work_error is not None:
        given["work_error"] = read_work_error("--work-error", arguments.work_error)
    if given := {name: value for name, value in given.items() if value is not None}:
        cases = [replace(case, **given) for case in cases]
        cases = [case.in_the_field(case.work_error) for case in cases]
        for case in cases:
            case.check_fits()
    return cases


def _percent(text: str | None) -> float | None:
    if text is None:
        return None
    with contextlib.suppress(ValueError):
        if 0 <= (percent := float(text.strip().removesuffix("%"))) <= 100:
            return percent
    raise BadArgument(f"--sold-out {text} must be a percentage from 0 to 100.")


def _suite(arguments: argparse.Namespace) -> list[Case]:
    from airflow_skynomad.simulation.suite import load_suite

    for name in [*_JOB_FLAGS, *market.FLAGS]:
        if getattr(arguments, name) is not None:
            raise BadArgument(
                f"{flag(name)} is for one job, and a suite describes its own. Leave one out."
            )
    return load_suite(arguments.suite)


def _job(arguments: argparse.Namespace) -> Case:
    from airflow_skynomad.simulation.model import Case

    work, deadline = _seconds(arguments, "work"), _seconds(arguments, "deadline")
    if work is None or deadline is None:
        raise BadArgument("Say what to simulate, as in --work 14h --deadline 24h, or --suite FILE.")
    if arguments.num_nodes is not None and arguments.num_nodes < 1:
        raise BadArgument(f"--num-nodes {arguments.num_nodes} must be 1 or more.")
    NODES.check("--num-nodes", arguments.num_nodes)
    if not 0 <= (gigabytes := arguments.checkpoint_gb or 0.0) <= CHECKPOINT_GB.most:
        raise BadArgument(f"--checkpoint-gb {gigabytes:g} must be 0 to {CHECKPOINT_GB.most:,}.")
    start = _seconds(arguments, "start", allow_zero=True) or 0.0
    if (cold_start := _seconds(arguments, "cold_start", allow_zero=True)) is None:
        cold_start = Case.cold_start_seconds
    actual = _seconds(arguments, "actual_work")
    case = Case(
        market.market(arguments, start + max(deadline, (actual or work) + cold_start)),
        work_seconds=work,
        deadline_seconds=deadline,
        start_seconds=start,
        cold_start_seconds=cold_start,
        checkpoint_gb=gigabytes,
        num_nodes=arguments.num_nodes or Case.num_nodes,
        probe_seconds=_seconds(arguments, "probe_interval") or Case.probe_seconds,
        actual_work_seconds=actual,
    ).in_the_field()
    case.check_fits()
    if (most := max(max(trace.counts) for trace in case.market.values())) < case.num_nodes:
        note(f"No zone ever has {case.num_nodes} spot machines. The most is {most}.")
    return case


def _seconds(arguments: argparse.Namespace, name: str, *, allow_zero: bool = False) -> float | None:
    if (text := getattr(arguments, name)) is None:
        return None
    # Zero is the one number that needs no unit.
    text = "0s" if text == "0" else text
    return parse_duration(flag(name), text, allow_zero=allow_zero).total_seconds()


def _note_rounding(cases: Sequence[Case]) -> None:
    from airflow_skynomad.simulation.optimal import grid_of

    grids = (grid_of(case.known_exactly()) for case in cases)
    if slots := [grid.slot_seconds for grid in grids if not grid.is_exact]:
        note(
            f"optimal had to round {len(slots)} of {len(cases)} jobs to steps of up to "
            f"{format_duration(max(slots))}, so the true optimum may cost a little less. "
            "Times that are multiples of the trace's tick avoid that."
        )


def _note_misses(policy: str, reports: Sequence[Report]) -> None:
    late = [report for report in reports if not report.deadline_met]
    if not late:
        return
    cases = [report.case for report in late]
    text = f"{policy} missed the deadline in {len(late)} of {len(reports)} jobs."
    if count := sum(c.uninterrupted_seconds > c.deadline_seconds for c in cases):
        text += f" In {count}, the work and one cold start are longer than the deadline."
    if count := sum(not report.is_finished for report in late):
        text += f" It gave up on {count}, whose cost is only what was spent until then."
    if count := sum(r.case.start_seconds + r.elapsed_seconds > r.case.trace_seconds for r in late):
        text += f" In {count}, it ran so late that the trace ended and started over."
    note(text)
