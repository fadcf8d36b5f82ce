"""Run a job from a folder, with no DAG and no Airflow database, and show its output.

examples:
  skynomad run --local ./cloud --workdir jobs/train --work 10m --name first -- python3 train.py
  skynomad run --gpus L4:1 --regions us-west-2,us-east-2 --work 6h -- python3 train.py
  skynomad run --dag dags/nightly.py --task finetune --local ./cloud

It exits with the job's code. Ctrl-C ends the machine and keeps the checkpoint.
"""

from __future__ import annotations

import argparse
import getpass
import re
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from airflow_skynomad.cli import find, run_arguments, where
from airflow_skynomad.cli.output import note, printable
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.operators.arguments import READERS, Arguments, read_arguments_to_run
from airflow_skynomad.placements import Local, Placement

if TYPE_CHECKING:
    from airflow_skynomad.operators.submission import Submission
    from airflow_skynomad.scheduler.job import Deadline


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--name", help="a later run of this name resumes (default: a new one)")
    where.add_flags(parser)
    run_arguments.add_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    import asyncio

    from airflow_skynomad.cli.foreground import run_in_foreground
    from airflow_skynomad.operators.workdir import opened_workdir
    from airflow_skynomad.policy.registry import load_policy

    where.silence_airflow()
    name = _checked_name(arguments.name or f"job-{datetime.now(UTC):%Y%m%d-%H%M%S}")
    task, places = where.task_and_placements(arguments, flags_replace=True)
    where.allow_default_credentials(places)
    with where.airflow_outside_a_task():
        values = run_arguments.chosen_arguments(task, arguments) | {"placements": places}
        _fill_in(values, places)
        is_local = all(isinstance(place, Local) for place in places)
        usual = {"num_nodes": 1, "checkpoint_gb": 0, "poll_interval": "0.5s" if is_local else "5s"}
        given = read_arguments_to_run(dict.fromkeys(READERS) | usual | values)
        load_policy(given.policy)
    with opened_workdir(".", given.workdir) as workdir:
        ready = _prepare(name, given, task)
        note(f"This job's name is {name}." + f" Its code is {workdir}." * bool(workdir))
        due = _deadline(given)
        code, can_resume = asyncio.run(run_in_foreground(ready, due, workdir))
    if can_resume:
        note(f"To resume, run it again with --name {name}.")
    operator = run_arguments.as_operator(task.task_id if task else name, values)
    print("", "The same job as a task in a DAG:", "", sep="\n", file=sys.stderr)
    print(*map(printable, operator.split("\n")), sep="\n", file=sys.stderr)
    return code


def _checked_name(name: str) -> str:
    """Return the job's name if it is valid as a task ID and cannot be mistaken for a URL."""
    if not re.fullmatch(r"[\w.-]{1,200}", name):
        raise BadArgument(
            f"--name {name[:50]!r} must be up to 200 letters, digits, dots, dashes or underscores."
        )
    return name


def _fill_in(values: dict[str, Any], places: Sequence[Placement]) -> None:
    """Add defaults for `work` and `deadline` and print them, and look up `resume_from`."""
    if not (values.get("command") or values.get("image")):
        raise BadArgument("Give the command after --, as in `-- python3 train.py`.")
    if "work" not in values:
        values["work"] = run_arguments.DEFAULT_WORK
        note(f"Without --work, the job is taken to need {values['work']}.")
    if "deadline" not in values:
        values["deadline"] = run_arguments.default_deadline(READERS["work"]("work", values["work"]))
        note(
            f"Without --deadline, it is due in {values['deadline']}: three times its work, plus 1h."
        )
    if isinstance(source := values.get("resume_from"), str) and "://" not in source:
        if Path(source).is_dir():
            values["resume_from"] = Path(source).resolve().as_uri()
        else:
            journal = find.find_record(where.clouds(places), source).journal
            values["resume_from"] = journal.url or journal.key


def _prepare(name: str, given: Arguments, task: Any) -> Submission:
    """Connect to the clouds, and return the job, ready to submit.

    An earlier run of the same name is treated as a task that has been cleared.
    """
    import asyncio

    from airflow_skynomad.admin.listing import has_driver
    from airflow_skynomad.checkpoints.workdir import LOCAL_MARKER
    from airflow_skynomad.clouds.local.cloud import LocalCloud
    from airflow_skynomad.connections import connect, look_up_secret
    from airflow_skynomad.operators.submission import prepare_job
    from airflow_skynomad.scheduler.job import Try
    from airflow_skynomad.scheduler.state.lease import lease_seconds
    from airflow_skynomad.scheduler.state.tries import has_succeeded
    from airflow_skynomad.scheduler.storage.buckets import real_world

    job, tags = find.job_by_hand(name), sorted(task.dag.tags or ()) if task else ()
    for root in (Path(place.root) for place in given.placements if isinstance(place, Local)):
        try:
            root.mkdir(parents=True, exist_ok=True)
            (root / LOCAL_MARKER).touch()
        except OSError as error:
            raise BadArgument(f"--local {root} cannot be used: {error.strerror}.") from None
    with where.airflow_outside_a_task():
        found = asyncio.run(connect(given.placements[:1]).journals.load(job.key))
        if found and has_driver(found[0], time.time()):
            raise BadArgument(
                f"Another `skynomad run` has the job {name}. Stop that one, or choose another "
                f"--name. If it was killed, try again in {lease_seconds(found[0].spec):.0f} s."
            )
        tries = found[0].attempt.number if found else 0
        ready = prepare_job(job, Try(tries + 1, tries), given, getpass.getuser(), tags)

    if found and has_succeeded(found[0]) and not found[0].resumes_after_success:
        note(f"The last run of {name} succeeded, so this one starts afresh.")
    for cloud in ready.world.fleet.clouds:
        if isinstance(cloud, LocalCloud):  # Restart the trace, or it may begin in an outage.
            cloud.market_began_at = time.time()

    def secret(key: str) -> str | None:
        own = run_arguments.own_secret(key)
        return look_up_secret(key) if own is None else own

    return replace(ready, world=real_world(ready.world.fleet.clouds, secret))


def _deadline(given: Arguments) -> Deadline:
    from airflow_skynomad.durations import format_duration
    from airflow_skynomad.scheduler.job import Deadline

    assert given.deadline is not None
    if isinstance(given.deadline, datetime):
        at, source = given.deadline.timestamp(), "as given"  # Without a zone, it is this host's.
    else:
        at = time.time() + given.deadline.total_seconds()
        source = f"{format_duration(given.deadline.total_seconds())} from the start"
    if margin := given.margin.total_seconds() if given.margin else 0.0:
        source += f", less a margin of {format_duration(margin)}"
    return Deadline(at - margin, source)
