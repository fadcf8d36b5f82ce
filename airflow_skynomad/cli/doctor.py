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
from dataclasses import replace
from typing import Any, cast

from airflow_skynomad.cli import where
from airflow_skynomad.cli.output import note, print_task_log, printable
from airflow_skynomad.cli.task import chosen_values
from airflow_skynomad.clouds.finding import Finding, Health, merged
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.placements import Placement
from airflow_skynomad.placements.base import PublicCloud
from airflow_skynomad.placements.kinds import provider_of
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
    num_nodes = _num_nodes(task, arguments)
    show = _print_json if arguments.json else _print_text
    # Passed checks are printed at once. The others are printed last, grouped by account.
    held: dict[tuple[str, str], list[Finding]] = {}
    for place in places:
        for finding in _examine(place, num_nodes):
            if finding.health is Health.OK and not finding.needs:
                show(place.kind, [finding])
            else:
                held.setdefault((place.kind, getattr(place, "conn_id", "")), []).append(finding)
    for (kind, _), findings in held.items():
        show(kind, sorted(merged(findings), key=lambda each: list(Health).index(each.health)))
    if any(each.health is Health.PROBLEM for findings in held.values() for each in findings):
        if arguments.launch:
            skipped = Finding(
                "launch", None, Health.WARNING, "not tried", "Mend the problems first."
            )
            show("all", [skipped])
        return 1
    if not arguments.launch:
        return 0
    from airflow_skynomad.admin.trial import SCRIPT, run_trial

    image = _image(task, arguments)
    for place in places:
        place.check_job(image, SCRIPT)
    world = where.connect(where.resolved(places).placements)
    print_task_log()
    trial = run_trial(world, num_nodes, image)
    show("all", [trial])
    return 1 if trial.health is Health.PROBLEM else 0


def _print_json(subject: str, findings: Sequence[Finding]) -> None:
    for finding in findings:
        print(json.dumps({"placement": subject, **finding.to_dict()}), flush=True)


def _print_text(subject: str, findings: Sequence[Finding]) -> None:
    """Print the findings that share a fix together, with that fix once below them."""
    for fix in dict.fromkeys(each.fix for each in findings):
        for finding in (each for each in findings if each.fix == fix):
            place = " ".join(filter(None, [subject, finding.region, finding.check]))
            print(f"{finding.health:8}{printable(place)}: {printable(finding.detail)}", flush=True)
        if fix:
            print(f"{'':8}Fix: {printable(fix)}", flush=True)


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
    """Yield the findings for a placement, including its `gpus` and its reservations."""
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
        # Resolved without its reservations, which would otherwise be warned of twice.
        by_type = {
            getattr(each, place.type_field): replace(each, reservations=place.reservations)
            for each in cast(Sequence[PublicCloud], found)
        }
        yield from _diagnose_each(by_type, num_nodes)
    if isinstance(place, PublicCloud) and place.reservations:
        from airflow_skynomad.connections.gpus import reservation_findings

        with contextlib.suppress(SkyNomadError):  # A connection that is missing has been reported.
            yield from reservation_findings(place, found, num_nodes=num_nodes)


def _diagnose_each(by_type: Mapping[str, Placement], num_nodes: int) -> Iterator[Finding]:
    """Yield the findings for each machine type. Problems become warnings if any one type works."""
    yield Finding("gpus", None, Health.OK, f"These types fit: {', '.join(by_type)}.")
    findings = {name: list(_diagnose(each, num_nodes)) for name, each in by_type.items()}
    one_works = any(all(f.health is not Health.PROBLEM for f in fs) for fs in findings.values())
    topics = [{each.topic for each in own} for own in findings.values()]
    # A quota that one type fits into is not what stops the job.
    passable = {
        f.topic for own in findings.values() for f in merged(own) if f.health is not Health.PROBLEM
    }
    checked: set[tuple[str, str | None]] = set()
    for name, own in findings.items():
        for finding in own:
            # A passed check is shown once for each region, not once for each machine type.
            is_in_order = finding.health is Health.OK and not finding.needs
            if is_in_order and (finding.check, finding.region) in checked:
                continue
            topic = finding.topic
            if finding.health is Health.PROBLEM and (one_works or topic in passable):
                finding = replace(finding, health=Health.WARNING)
            says_what_of = finding.needs or finding.subjects or name in finding.detail
            is_general = is_in_order or all(topic in each for each in topics)
            yield finding if says_what_of or is_general else finding.about(name)
        checked |= {(each.check, each.region) for each in own}


def _diagnose(place: Placement, num_nodes: int) -> Iterator[Finding]:
    try:
        [cloud] = where.connect((place,)).fleet.clouds
        yield from provider_of(place.kind).diagnose(cloud, num_nodes)
    except Exception as error:  # Whatever stops the checks is itself the finding.
        fix = "Check the placement's connection with `airflow connections get`."
        yield Finding("credentials", None, Health.PROBLEM, str(error), fix)
