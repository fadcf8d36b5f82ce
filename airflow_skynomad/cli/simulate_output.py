"""This module formats the results of `skynomad simulate` as JSON and as tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import TYPE_CHECKING

from airflow_skynomad.cli.output import print_table, printable
from airflow_skynomad.durations import format_duration
from airflow_skynomad.simulation.metrics import standard_error

if TYPE_CHECKING:
    from airflow_skynomad.simulation.model import Report, Stint


def as_json(report: Report) -> dict[str, object]:
    """Return the object that `--json` prints for one simulated job."""
    fields: dict[str, object] = {
        "scenario": report.case.scenario,
        "start_seconds": _seconds(report.case.start_seconds),
        "policy": report.policy,
        "cost_usd": report.cost_usd,
        "compute_usd": report.compute_usd,
        "cold_start_usd": report.cold_start_usd,
        "probe_usd": report.probe_usd,
        "egress_usd": report.egress_usd,
        "on_demand_cost_usd": report.on_demand_cost_usd,
        "deadline_met": report.deadline_met,
        "finished": report.is_finished,
        "elapsed_seconds": _seconds(report.elapsed_seconds),
        "preemptions": report.preemptions,
        "migrations": report.migrations,
        "runs": [_run(stint, report.case.save_seconds is not None) for stint in report.stints],
        "probes": [{"zone": p.zone, "at": _seconds(p.at_seconds)} for p in report.probes],
    }
    if report.by_zone:
        runs = zip(report.case.market, report.by_zone, strict=True)
        fields["by_zone"] = {zone: as_json(each) for zone, each in runs}
    return fields


def _run(stint: Stint, with_saves: bool) -> dict[str, object]:
    fields: dict[str, object] = {
        "zone": stint.zone,
        "mode": stint.mode.value,
        "from": _seconds(stint.from_seconds),
        "to": _seconds(stint.to_seconds),
    }
    if with_saves:
        fields["saves"] = [_seconds(at) for at in stint.saves_seconds]
    return fields


def _seconds(seconds: float) -> float:
    """Round to a microsecond, which removes the virtual clock's floating-point noise."""
    seconds = round(seconds, 6)
    return int(seconds) if seconds % 1 == 0 else seconds


def print_job(reports: Sequence[Report]) -> None:
    """Print where one job ran under each policy, and then a table of the costs."""
    for report in reports:
        if report.by_zone:
            print(f"{report.policy}, in each zone alone:")
            _print_costs("zone", list(report.case.market), report.by_zone)
        else:
            print(f"{printable(report.policy)}:")
            _print_stints(report)
        print()
    _print_costs("policy", [report.policy for report in reports], reports)
    print(f"\nOn-demand alone would cost ${reports[0].on_demand_cost_usd:,.2f}.")


def _print_stints(report: Report) -> None:
    start, rows = report.case.start_seconds, []
    for stint in report.stints:
        since, until = stint.from_seconds - start, stint.to_seconds - start
        times = map(format_duration, (since, until, until - since))
        rows.append([stint.zone, stint.mode.label, *times])
    print_table(["zone", "mode", "from", "to", "for"], rows, right=3)


def _print_costs(subject: str, names: Sequence[str], reports: Sequence[Report]) -> None:
    header = ["cost $", "compute", "cold starts", "probes", "egress"]
    header += ["preemptions", "moves", "took", "deadline"]
    rows = [
        [
            name,
            *map(_usd, (r.cost_usd, r.compute_usd, r.cold_start_usd, r.probe_usd, r.egress_usd)),
            *(f"{round(count, 1):g}" for count in (r.preemptions, r.migrations)),
            format_duration(r.elapsed_seconds) if r.is_finished else "unfinished",
            "met" if r.deadline_met else "MISSED",
        ]
        for name, r in zip(names, reports, strict=True)
    ]
    print_table([subject, *header], rows, right=len(header))


def print_suite(by_policy: Mapping[str, Sequence[Report]]) -> None:
    """Print a table of mean costs, with a row for each scenario and a column for each policy."""
    scenarios: dict[str, dict[str, list[Report]]] = {}
    for policy, reports in by_policy.items():
        for report in reports:
            scenarios.setdefault(report.case.scenario, {}).setdefault(policy, []).append(report)
    rows = []
    for name, columns in scenarios.items():
        jobs = next(iter(columns.values()))
        on_demand = _usd(fmean(job.on_demand_cost_usd for job in jobs))
        rows.append([name, str(len(jobs)), on_demand, *map(_mean_cost, columns.values())])
    header = ["jobs", "on-demand alone", *by_policy]
    print_table(["scenario", *header], rows, right=len(header))
    print("\nMean cost of a job in dollars, +/- its standard error.")


def _mean_cost(reports: Sequence[Report]) -> str:
    costs = [report.cost_usd for report in reports]
    text = _usd(fmean(costs))
    if (error := standard_error(costs)) is not None:
        text += f" +/- {_usd(error)}"
    late = sum(not report.deadline_met for report in reports)
    return f"({late} late) {text}" if late else text


def _usd(usd: float) -> str:
    return f"{usd:z,.2f}"
