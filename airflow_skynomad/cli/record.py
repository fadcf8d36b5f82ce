"""Probe placements on a schedule, and write a trace of their spot market.

examples:
  skynomad record --aws g6.xlarge us-east-2,us-west-2 --duration 7d --out my-trace
  skynomad record --dag dags/nightly.py --task finetune --duration 2d --out my-trace --yes
"""

from __future__ import annotations

import argparse
import json
import math
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from airflow_skynomad.cli import where
from airflow_skynomad.cli.output import print_table, print_task_log, printable
from airflow_skynomad.cli.task import chosen_values
from airflow_skynomad.durations import format_duration, parse_duration
from airflow_skynomad.errors import SkyNomadError

if TYPE_CHECKING:
    from airflow_skynomad.admin.recorder import Recorder

_MOST_UNKNOWN_SHARE = 0.1


def configure(parser: argparse.ArgumentParser) -> None:
    where.add_flags(parser)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="FOLDER", help="a new or empty one")
    add("--duration", required=True, metavar="TIME", help="how long to record, such as 7d")
    add("--interval", default="10m", metavar="TIME", help="between rounds; default: 10m")
    add("--num-nodes", metavar="N", help="machines to a probe; default: the task's, or 1")
    add("--yes", action="store_true", help="agree to the cost without being asked")
    add("--json", action="store_true", help="print the cost and the result as JSON objects")


def run(arguments: argparse.Namespace) -> int:
    import asyncio

    from airflow_skynomad.admin.recorder import Recorder, find_targets
    from airflow_skynomad.markets.recording import check_unused

    interval = parse_duration("--interval", arguments.interval).total_seconds()
    duration = parse_duration("--duration", arguments.duration).total_seconds()
    check_unused(arguments.out)
    task, places = where.task_and_placements(arguments, flags_replace=True)
    num_nodes = chosen_values(task, arguments, ["num_nodes"]).get("num_nodes", 1)
    clouds = where.clouds(where.resolved(places).placements)
    print_task_log()
    signals: list[int] = []
    with asyncio.Runner() as runner:
        recorder = Recorder(runner.run(find_targets(clouds)), interval, duration, num_nodes)
        _state_cost(recorder, interval, num_nodes, as_json=arguments.json)
        if not (arguments.yes or _agrees()):
            raise SkyNomadError("Nothing was launched. Answer yes, or pass --yes.")

        def stop(number: int) -> None:
            signals.append(number)
            recorder.stop()
            print("Stopping once every probe has ended.", file=sys.stderr)

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) is not signal.SIG_IGN:  # As under nohup.
                runner.get_loop().add_signal_handler(number, stop, number)
        try:
            runner.run(recorder.record(arguments.out))
        finally:
            _show(recorder, arguments.out, as_json=arguments.json)
    traces = [target.trace for target in recorder.targets]
    patchy = [t.name for t in traces if t.seen.count(None) > _MOST_UNKNOWN_SHARE * len(t.seen)]
    if patchy:
        raise SkyNomadError(f"Over a tenth of the rounds are unknown in {', '.join(patchy)}.")
    return 128 + signals[0] if signals else 0


def _state_cost(recorder: Recorder, interval: float, num_nodes: int, *, as_json: bool) -> None:
    names = [target.trace.name for target in recorder.targets]
    most_usd = math.ceil(round(recorder.most_usd * 100, 6)) / 100
    if as_json:
        costs = {"most_usd": most_usd, "usual_usd": recorder.usual_usd}
        print(json.dumps({"zones": names, "rounds": recorder.rounds, **costs}), flush=True)
    print(
        f"Zones: {printable(', '.join(names))}\n"
        f"Rounds: {recorder.rounds:,}, one every {format_duration(interval)}. "
        f"Machines to a probe: {num_nodes}.\n"
        f"It costs at most ${most_usd:,.2f}, and about ${recorder.usual_usd:,.2f} if every probe "
        "finds capacity at today's spot prices.",
        file=sys.stderr if as_json else sys.stdout,
        flush=True,
    )


def _agrees() -> bool:
    print("Go on? [y/N] ", end="", file=sys.stderr, flush=True)
    return bool(sys.stdin) and sys.stdin.readline().strip().lower() in ("y", "yes")


def _show(recorder: Recorder, folder: Path, *, as_json: bool) -> None:
    traces = [target.trace for target in recorder.targets]
    rounds = len(traces[0].seen)
    tallies = {
        t.name: {
            "available": sum(map(bool, t.seen)),
            "dry": t.seen.count(0),
            "unknown": t.seen.count(None),
        }
        for t in traces
    }
    if as_json:
        result = {"rounds": rounds, "spent_usd": recorder.spent_usd, "zones": tallies}
        print(json.dumps({"folder": str(folder), **result}))
    elif any(trace.answers for trace in traces):
        rows = [[name, *map(str, tally.values())] for name, tally in tallies.items()]
        print_table(["zone", "available", "dry", "unknown"], rows, right=3)
        done = f"Recorded {rounds:,} of {recorder.rounds:,} rounds in {folder}"
        print(printable(f"{done}, for about ${recorder.spent_usd:,.2f}."))
