"""Run the example DAG in a real Airflow, show its log, and check the model that it trained."""

from __future__ import annotations

import argparse
import re
import signal
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from airflow_skynomad.errors import BadArgument
from airflow_skynomad.markets.traces import load_trace
from airflow_skynomad.page.render import run_page
from airflow_skynomad.page.view import VIEW_XCOM, View
from demo.airflow import USER, Airflow
from demo.opening import eventful_start
from demo.reference import EXAMPLES, uninterrupted_weights
from demo.runs import FINAL_STATES, Run, Task
from demo.targets import saving, shortfalls
from demo.waiting import wait_for

REPORT = Path("demo-report.html")


def command_line() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m demo", description=__doc__)
    parser.add_argument("--trace", type=Path, help="a trace folder (default: a synthetic market)")
    parser.add_argument("--zones", default="", help="with commas between them (default: all)")
    parser.add_argument(
        "--trace-start", type=int, help="seconds into the trace (default: before a dry spell)"
    )
    parser.add_argument("--ui", action="store_true", help="leave Airflow running until Ctrl-C")
    return parser


def market_settings(args: argparse.Namespace) -> dict[str, str]:
    """Return the command line's market as the environment variables that the example DAG reads."""
    zones, start = args.zones.replace(",", " ").split(), args.trace_start
    if args.trace:
        try:
            market = load_trace(args.trace, zones or None)
        except BadArgument as error:
            command_line().error(str(error))
        if start is None and (start := eventful_start(market)) is not None:
            say("Starting a few hours before the cheapest region runs dry. TRACE_START overrides.")
        say(f"Playing {len(market)} zones of {args.trace} from second {start or 0}.")
    return {
        "SKYNOMAD_DEMO_TRACE": str(args.trace.resolve()) if args.trace else "",
        "SKYNOMAD_DEMO_ZONES": " ".join(zones),
        "SKYNOMAD_DEMO_TRACE_START": "" if start is None else str(start),
    }


def say(text: str) -> None:
    print(text, flush=True)


def show(task: Task) -> str:
    """Print the task's log as it grows, without Airflow's own lines, and return its final state."""
    log = task.log()

    def print_news() -> str | None:
        state = task.state()
        for line in log.follow():
            ours = line.logger == "task.stdout" or "skynomad" in line.logger
            if (ours or line.level == "error") and not line.text.startswith("::"):
                say(f"{line.at:%H:%M:%S}  {line.text}")
        return state if state in FINAL_STATES else None

    say(f"\n== {task.task_id}")
    return wait_for(f"{task.task_id} to end", print_news, seconds=600)


def report(run: Run, *, is_default_market: bool) -> bool:
    """Print the run's summary and any missed targets, and return whether all were met."""
    summary, log = run.task("train").result(), run.task("train").log().text()
    machines = len(re.findall(r"^(?:Launching in|Moving) ", log, re.MULTILINE))
    published = Path(run.task("publish").result()).read_bytes()
    identical = published == uninterrupted_weights(Path(run.task("extract").result()))
    rows = {
        "Cost": f"${summary['cost_usd']:,.2f}",
        "Cost on demand": f"${summary['on_demand_cost_usd']:,.2f}",
        "Saving": f"{saving(summary):.0%}",
        "Machines": machines,
        "Preemptions": summary["preemptions"],
        "Moves between regions": summary["migrations"],
        "Deadline": "met" if summary["deadline_met"] else "MISSED",
        "Model": f"{'bit-identical to' if identical else 'DIFFERS from'} an uninterrupted run's",
    }
    say("\n== summary")
    for name, value in rows.items():
        say(f"{name:<23}{value}")
    missed = shortfalls(summary, machines) if is_default_market else []
    for text in missed:
        say(f"The demo fell short: {text}.")
    return identical and bool(summary["deadline_met"]) and not missed


def follow(run: Run, *, is_default_market: bool) -> bool:
    """Show each task's log and then the summary, and return whether all went well."""
    for task_id in ("extract", "train", "publish"):
        if (state := show(run.task(task_id))) != "success":
            say(f"The task {task_id} ended as {state}.")
            return False
    is_right = report(run, is_default_market=is_default_market)
    save_page(run)
    return is_right


def save_page(run: Run) -> None:
    view = View.model_validate(run.task("train").xcom(VIEW_XCOM))
    REPORT.write_text(run_page(view), encoding="utf-8")
    say(f"\nThe run's page, as its tab in Airflow shows it: {REPORT.resolve().as_uri()}")


def invite(airflow: Airflow, run: Run) -> None:
    say("\n== Airflow is running, until Ctrl-C")
    say(f"Address   {airflow.url}/dags/{run.dag_id}/runs/{run.run_id}/tasks/train")
    say(f"User      {USER}")
    say(f"Password  {airflow.password}")


def main() -> int:
    args = command_line().parse_args()
    settings = market_settings(args)
    is_default = not (args.trace or args.zones) and args.trace_start is None
    say("Starting Airflow on loopback: API server, scheduler, DAG processor and triggerer.")
    with (
        TemporaryDirectory(prefix="skynomad-demo-") as home,
        Airflow(Path(home), EXAMPLES, {**settings, "SKYNOMAD_DEMO_FOLDER": home}) as airflow,
    ):
        run = airflow.trigger("local_training")
        if not args.ui:
            return 0 if follow(run, is_default_market=is_default) else 1
        invite(airflow, run)
        follow(run, is_default_market=is_default)
        invite(airflow, run)  # Print the address again, since the log has scrolled it away.
        airflow.serve()


if __name__ == "__main__":
    # As Ctrl-C does, these must unwind the `with` block that stops Airflow and the machines.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        say("Interrupted. Airflow and its machines are stopped.")
        sys.exit(130)
