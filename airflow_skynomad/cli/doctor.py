"""Check placements before money is spent, and say how to mend what is wrong.

examples:
  skynomad doctor --gpus L4:4 --regions us-east-2,us-central1
  skynomad doctor --aws g6.xlarge us-east-2,us-west-2
  skynomad doctor --dag dags/nightly.py --task finetune --launch
"""

from __future__ import annotations

import argparse
import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from importlib import import_module
from typing import Any

from airflow_skynomad.cli import where
from airflow_skynomad.cli.output import note, print_task_log, printable
from airflow_skynomad.cli.task import chosen_values
from airflow_skynomad.clouds.finding import Finding, Health
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.placements import Placement
from airflow_skynomad.placements.base import PublicCloud
from airflow_skynomad.placements.read import has_template


def configure(parser: argparse.ArgumentParser) -> None:
    where.add_flags(parser)
    parser.add_argument("--num-nodes", type=int, metavar="N", help="default: the task's, or 1")
    parser.add_argument(
        "--launch",
        action="store_true",
        help="then run a tiny real job through one move, for a few minutes of two launches",
    )
    parser.add_argument("--image", help="the container for --launch; default: the task's")
    parser.add_argument("--json", action="store_true", help="print one JSON object a finding")


def run(arguments: argparse.Namespace) -> int:
    task, places = where.task_and_placements(arguments)
    num_nodes, problems = _num_nodes(task, arguments), 0

    def show(subject: str, finding: Finding) -> None:
        nonlocal problems
        problems += finding.health is Health.PROBLEM
        if arguments.json:
            print(json.dumps({"placement": subject, **asdict(finding)}), flush=True)
            return
        place = " ".join(filter(None, [subject, finding.region, finding.check]))
        print(f"{finding.health:8}{printable(place)}: {printable(finding.detail)}", flush=True)
        if finding.fix:
            print(f"{'':8}Fix: {printable(finding.fix)}", flush=True)

    for place in places:
        for finding in _examine(place, num_nodes):
            show(place.kind, finding)
    if arguments.launch and problems:
        show(
            "all", Finding("launch", None, Health.WARNING, "not tried", "Mend the problems first.")
        )
    elif arguments.launch:
        from airflow_skynomad.admin.trial import run_trial

        world = where.connect(where.resolved(places).placements)
        print_task_log()
        show("all", run_trial(world, num_nodes, _image(task, arguments)))
    return 1 if problems else 0


def _num_nodes(task: Any, arguments: argparse.Namespace) -> int:
    if (count := arguments.num_nodes) is not None and count < 1:
        raise BadArgument(f"--num-nodes {count} must be 1 or more.")
    try:
        return int(chosen_values(task, arguments, ["num_nodes"]).get("num_nodes", 1))
    except BadArgument as unknown:  # Most of the checks hold for any number.
        note(f"Checking for one machine. {unknown}")
        return 1


def _image(task: Any, arguments: argparse.Namespace) -> str | None:
    try:
        image: str | None = chosen_values(task, arguments, ["image"]).get("image")
        if has_template(image):
            raise BadArgument(f"image={image!r} is known only when the task runs. Give --image.")
    except BadArgument as unknown:
        if arguments.image is not None:
            raise
        note(f"Trying without a container. {unknown}")
        return None
    return image


def _examine(place: Placement, num_nodes: int) -> Iterator[Finding]:
    found: Sequence[Placement] = [place]
    if not isinstance(place, PublicCloud) or not place.gpus:
        yield from _diagnose(place, num_nodes)
    else:
        try:
            found = where.resolved([replace(place, reservations=None)]).placements
        except Exception as error:
            fix = "Correct gpus= or the regions, or the connection if the cloud refuses it."
            yield Finding("gpus", None, Health.PROBLEM, str(error), fix)
            return
        yield from _diagnose_each(
            {getattr(each, place.type_field): each for each in found}, num_nodes
        )
    if isinstance(place, PublicCloud) and place.reservations:
        from airflow_skynomad.connections.gpus import reservation_findings

        with contextlib.suppress(SkyNomadError):  # A connection that is missing has been reported.
            yield from reservation_findings(place, found)


def _diagnose_each(by_type: Mapping[str, Placement], num_nodes: int) -> Iterator[Finding]:
    """What is true of every type is said once. A job needs only one type that works."""
    yield Finding("gpus", None, Health.OK, f"These types fit: {', '.join(by_type)}.")
    findings = {name: list(_diagnose(each, num_nodes)) for name, each in by_type.items()}
    one_works = any(all(f.health is not Health.PROBLEM for f in fs) for fs in findings.values())
    said: set[object] = set()
    for name, own in findings.items():
        for finding in own:
            if finding.health is Health.PROBLEM and one_works:
                finding = replace(finding, health=Health.WARNING)
            # Of what is in order, one type's line in each region tells enough.
            key = (finding.check, finding.region) if finding.health is Health.OK else finding
            if key not in said:
                is_own = finding.check in ("quota", "image") and name not in finding.detail
                yield replace(finding, detail=f"{name}: {finding.detail}") if is_own else finding
            if finding.health is not Health.OK:
                said.add(key)
        said |= {(each.check, each.region) for each in own}


def _diagnose(place: Placement, num_nodes: int) -> Iterator[Finding]:
    try:
        [cloud] = where.connect((place,)).fleet.clouds
        doctor = import_module(f"airflow_skynomad.clouds.{place.kind}.doctor")
        yield from doctor.diagnose(cloud, num_nodes)
    except Exception as error:  # Whatever stops the checks is itself the finding.
        fix = "Check the placement's connection with `airflow connections get`."
        yield Finding("credentials", None, Health.PROBLEM, str(error), fix)
