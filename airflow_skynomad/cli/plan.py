"""Show a job's deadline, prices and likely cost. It launches nothing.

examples:
  skynomad plan --gpus L4:4,A10G:4 --regions us-east-2,us-central1 --work 14h --deadline 24h
  skynomad plan --dag dags/nightly.py --task finetune
  skynomad plan --gpus L4:1 --files 's3://lake/docs/*.pdf' --work-per-file 90s --deadline 8h
  skynomad plan --aws g6.12xlarge us-east-2,us-west-2 --work 14h --deadline 24h --trace my-trace
"""

from __future__ import annotations

import argparse
import json
import logging
import math
from dataclasses import asdict, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from airflow_skynomad.cli import plan_batch, where
from airflow_skynomad.cli.output import (
    flag,
    in_utc,
    print_line,
    print_table,
    print_task_log,
)
from airflow_skynomad.cli.task import chosen_values, next_run, with_defaults
from airflow_skynomad.durations import format_duration, parse_duration
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.operators.declared import is_mapped, task_argument
from airflow_skynomad.placements import Local, Placement

if TYPE_CHECKING:
    from airflow_skynomad.scheduler.job import JobSpec
    from airflow_skynomad.simulation.estimates import Estimate
    from airflow_skynomad.simulation.plan import Plan
    from airflow_skynomad.simulation.scenarios import Recorded

_MOST_ROWS = 15
_ARGUMENTS = {
    "work": ("TIME", "the run time when nothing interrupts it"),
    "work_error": ("FRACTION", "how much longer than that it may take"),
    "deadline": ("TIME", "a time, or a duration from the task's start"),
    "sla": ("TIME", "from the end of the data interval"),
    "margin": ("TIME", "kept for downstream tasks"),
    "num_nodes": ("N", "machines that run together"),
    "cold_start": ("TIME", "from a launch to the first work"),
    "checkpoint_gb": ("GB", "what a move carries"),
    "checkpoint_interval": ("TIME", "between the job's own saves"),
    "policy": ("NAME", "what chooses machines"),
    "probe_interval": ("TIME", "between probes of other zones"),
    "poll_interval": ("TIME", "between decisions"),
    "max_cost_usd": ("USD", "warn if the job may pass it"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    where.add_flags(parser, trace="a recorded market to simulate on")
    group = parser.add_argument_group("the job", "as the operator's; each overrides the task's")
    for name, (unit, meaning) in _ARGUMENTS.items():
        group.add_argument(flag(name), metavar=unit, help=meaning)
    plan_batch.add_flags(parser)
    add = parser.add_argument
    add("--saves-on-stop", action="store_true", help="the job saves on SIGTERM")
    add("--saves-when-asked", action="store_true", help="the job follows $SKYNOMAD_SAVE_FILE")
    add("--reports-progress", action="store_true", help="default: if the task has progress=")
    add("--upstream", default="0s", metavar="TIME", help="from the run's start to the task's")
    add("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    upstream = parse_duration("--upstream", arguments.upstream, allow_zero=True)
    task, places = where.task_and_placements(arguments, flags_replace=True, may_guess_regions=True)
    batch = plan_batch.chosen_batch(task, arguments)
    values = chosen_values(task, arguments, [n for n in _ARGUMENTS if not (batch and n == "work")])
    values |= {"work": batch["work_per_file"]} if batch else {}
    if "work" not in values:
        raise BadArgument("Say how long the job takes, as in --work 14h.")
    if task is None and not values.keys() & {"deadline", "sla"}:
        raise BadArgument("Say when the job must be done, as in --deadline 24h.")
    given, dag = with_defaults(values | {"placements": places}), task.dag if task else None

    from airflow_skynomad.operators.chain import deadline_rule
    from airflow_skynomad.simulation.habits import Habits
    from airflow_skynomad.simulation.plan import make_plan

    facts, is_scheduled = next_run(dag, datetime.now(UTC).replace(microsecond=0))
    start = (facts.started + upstream).timestamp()
    deadline = deadline_rule(facts, given, task)(start)
    print_task_log(logging.WARNING)
    resolved = where.resolved(places)
    world = where.connect(resolved.placements)
    spec = replace(given.job_spec(), machine_types=resolved.machine_types)
    if batch:
        return plan_batch.run(world, spec, batch, task, start, deadline, as_json=arguments.json)
    habits = Habits(
        spec.checkpoint_interval_seconds,
        arguments.saves_on_stop,
        arguments.saves_when_asked,
        arguments.reports_progress or _has_progress(task),
    )
    plan = make_plan(world, spec, habits, start, deadline, _trace(arguments.trace, places))
    name = f"{task.dag_id}.{task.task_id}" if task else None
    warnings = _warnings(plan, spec)
    if arguments.json:
        print(json.dumps({"task": name, **_as_json(plan), "warnings": warnings}))
    else:
        if task:
            print_line("Task", f"{name}{', each mapped instance' * is_mapped(task)}")
        after = f"{format_duration(upstream.total_seconds())} after " if upstream else ""
        _show(plan, spec, after + ("the next scheduled run" if is_scheduled else "now"))
        for warning in warnings:
            print_line("Warning", warning)
    if not plan.can_meet_deadline:
        from airflow_skynomad.scheduler.report.task_log import TRY_A_BATCH

        late = format_duration(plan.earliest_finish - deadline.at)
        raise SkyNomadError(
            f"The deadline cannot be met: at best the job ends {late} after it. "
            "Start earlier, move the deadline, or list a faster machine."
            + f" {TRY_A_BATCH}"
            * (spec.work_seconds > deadline.at - start)
        )
    return 0


def _has_progress(task: object) -> bool:
    """Return whether the task reports its progress through `progress=`.

    A tqdm bar does not count, because it can only lengthen the estimate of a job.
    """
    return task is not None and task_argument(task, "progress") not in (None, "tqdm")


def _trace(given: Path | None, places: tuple[Placement, ...]) -> Recorded | None:
    from airflow_skynomad.simulation.scenarios import Recorded

    for place in places:
        if isinstance(place, Local) and place.trace:
            own = Path(place.trace)
            if (given or own).resolve() == own.resolve():
                return Recorded(own, float(place.trace_start))
    return Recorded(given) if given else None


def _warnings(plan: Plan, spec: JobSpec) -> list[str]:
    if plan.likely is None or plan.latest_safe_start is None:
        return ["No zone has an on-demand price, so there is no guarantee and no estimate."]
    found = []
    if plan.can_meet_deadline and plan.start > plan.latest_safe_start:
        found.append("It starts after the latest safe start, so any fault may make it late.")
    if plan.can_meet_deadline and (missed := plan.likely.simulations - plan.likely.deadlines_met):
        found.append(
            f"It was late in {missed} of {plan.likely.simulations} simulations. More "
            "zones or more time make that rarer."
        )
    if plan.likely.high_usd > (spec.max_cost_usd or math.inf):
        found.append(f"It may be stopped by max_cost_usd={spec.max_cost_usd:g}.")
    return found


def _as_json(plan: Plan) -> dict[str, object]:
    moments = {
        "start": plan.start,
        "deadline": plan.deadline.at,
        "earliest_finish": plan.earliest_finish,
        "latest_safe_start": plan.latest_safe_start,
    }
    return {
        **asdict(plan),
        **{
            name: at and datetime.fromtimestamp(round(at), UTC).isoformat()
            for name, at in moments.items()
        },
        "deadline_source": plan.deadline.source,
        "can_meet_deadline": plan.can_meet_deadline,
    }


def _show(plan: Plan, spec: JobSpec, start_source: str) -> None:
    from airflow_skynomad.simulation.scenarios import spot_usd_per_work_hour

    machines = f"{spec.num_nodes} machines" if spec.num_nodes > 1 else "one machine"
    print_line("Job", f"{format_duration(spec.work_seconds)} on {machines}, policy {spec.policy}")
    print_line("Start", f"{in_utc(plan.start)}: {start_source}")
    print_line("Deadline", f"{in_utc(plan.deadline.at)}: {plan.deadline.source}")
    if plan.latest_safe_start is not None:
        reserve = format_duration(plan.reserve_seconds or 0)
        print_line(
            "Latest safe start", f"{in_utc(plan.latest_safe_start)}: keeps {reserve} in reserve"
        )
    print()
    zones = sorted(plan.zones, key=spot_usd_per_work_hour)
    rows = [
        [z.zone, z.cloud, z.machine_type, f"{z.speed:g}" if z.is_speed_known else "?"]
        + [f"{usd:.3f}" if usd else "-" for usd in (z.spot_usd_per_hour, z.on_demand_usd_per_hour)]
        for z in zones[:_MOST_ROWS]
    ]
    print_table(["zone", "cloud", "machine", "speed", "spot $/h", "on-demand $/h"], rows, right=3)
    if rest := zones[_MOST_ROWS:]:
        print(f"... and {len(rest)} dearer pools, which --json lists")
    print()
    if plan.likely is None or plan.on_demand_cost_usd is None:
        return
    saving = _saving(plan.on_demand_cost_usd, plan.likely.median_usd)
    print_line("On-demand cost", f"${plan.on_demand_cost_usd:,.2f}")
    print_line("Likely cost", f"{_figures(plan.likely)}. The median is {saving} than on-demand.")
    for each in plan.more_slack:
        usd = round(plan.likely.median_usd - each.median_usd, 2)
        label = f"With {format_duration(each.extra_slack_seconds)} more"
        if each.uses_the_slack:
            print_line(
                label, f"{_figures(each)}: " + (f"saves ${usd:,.2f}" if usd > 0 else "no saving")
            )
        else:
            print_line(
                label, "No sure saving: the median, mean or 90th percentile simulates dearer."
            )
    for other in plan.other_saving:
        usd = round(plan.likely.mean_usd - other.estimate.mean_usd, 2)
        is_sure = usd > 0.01 * plan.likely.mean_usd
        gain = f"saves ${usd:,.2f} on average" if is_sure else "no sure saving"
        print_line(f"Saving {other.change}", f"{_figures(other.estimate)}: {gain}")
    print()
    _show_alternatives(plan)
    for index, assumption in enumerate(plan.assumptions):
        print_line("" if index else "Assumptions", assumption)


def _show_alternatives(plan: Plan) -> None:
    """Print the cost on each kind of GPU alone.

    For a GPU of unknown speed, the last column is the speed at which it would match the job's
    likely cost.
    """
    if not (plan.alternatives and plan.likely):
        return
    rows = [
        [
            each.gpus,
            f"{each.speed:g}" if each.speed else "as if 1",
            f"${each.estimate.median_usd:,.2f}",
            f"${each.estimate.p90_usd:,.2f}",
            f"{each.estimate.late_chance:.0%}",
            "" if each.speed else f"{each.estimate.median_usd / plan.likely.median_usd:.2f}",
        ]
        for each in plan.alternatives
    ]
    header = ["GPUs alone", "speed", "median", "90th percentile", "late", "cheaper from speed"]
    print_table(header, rows, right=5)
    print()


def _figures(estimate: Estimate) -> str:
    return (
        f"median ${estimate.median_usd:,.2f}, 90th percentile ${estimate.p90_usd:,.2f}, "
        f"{estimate.late_chance:.0%} late"
    )


def _saving(before_usd: float, after_usd: float) -> str:
    usd = round(before_usd - after_usd, 2)
    if not usd:
        return "no less"
    return f"${abs(usd):,.2f} ({abs(usd) / before_usd:.0%}) {'less' if usd > 0 else 'more'}"
