"""This module defines the flags that choose a command's placements, and connects to them."""

from __future__ import annotations

import argparse
import atexit
import contextlib
import functools
import os
import re
import runpy
import shutil
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from airflow_skynomad.cli.output import flag, note
from airflow_skynomad.errors import BadArgument, SkyNomadError, suggest
from airflow_skynomad.operators.declared import is_batch, is_ours, task_argument
from airflow_skynomad.placements import Local, Placement, check_placements, read
from airflow_skynomad.placements.aws import Aws
from airflow_skynomad.placements.base import PublicCloud
from airflow_skynomad.placements.gcp import Gcp
from airflow_skynomad.placements.kinds import providers
from airflow_skynomad.settings import is_airflow_set_up

if TYPE_CHECKING:
    from airflow_skynomad.clouds.interface import ListableCloud
    from airflow_skynomad.clouds.local.cloud import LocalCloud
    from airflow_skynomad.connections.gpus import Resolved
    from airflow_skynomad.scheduler.world import World

_NEEDS = {"task": "dag", "aws_conn_id": "aws gpus", "gcp_conn_id": "gcp gpus"}
_NEEDS |= dict.fromkeys(["regions", "cpus", "memory_gb"], "gpus")
"""This maps a flag to the flags of which it needs at least one to have any effect."""


def add_flags(parser: argparse.ArgumentParser, trace: str | None = None) -> None:
    """Add the flags that choose placements.

    A command that uses --trace for its own purpose passes that flag's help text as `trace`.
    """
    parser.set_defaults(needs=_NEEDS if trace else _NEEDS | {"trace": "local"})
    group = parser.add_argument_group("placements", "from a DAG file, or from flags")
    group.add_argument("--dag", type=Path, metavar="FILE", help="a DAG file")
    group.add_argument("--task", metavar="ID", help="a task in it, if it has several of ours")
    group.add_argument(
        "--gpus", metavar="GPUS", help='such as L4:4 or "40GB+:1", with commas between alternatives'
    )
    group.add_argument(
        "--regions", metavar="REGIONS", help="for --gpus, of either cloud, with commas between them"
    )
    group.add_argument("--cpus", metavar="N", help="for --gpus, the least vCPUs")
    group.add_argument("--memory-gb", metavar="GB", help="for --gpus, the least main memory")
    for cloud, machine in [("aws", "g6.12xlarge"), ("gcp", "g2-standard-48")]:
        group.add_argument(
            f"--{cloud}",
            nargs=2,
            action="append",
            default=[],
            metavar=("MACHINE", "REGIONS"),
            help=f"a machine such as {machine}, and regions with commas between them",
        )
        group.add_argument(
            f"--{cloud}-conn-id", metavar="ID", help=f"the connection for --{cloud} or --gpus"
        )
    group.add_argument("--local", type=Path, metavar="ROOT", help="the embedded cloud's folder")
    group.add_argument(
        "--placement",
        action="append",
        default=[],
        metavar="YAML",
        help="any placement's fields, such as '{kind: kubernetes, namespace: ml, bucket: s3://b}'",
    )
    group.add_argument("--trace", type=Path, metavar="FOLDER", help=trace or "a market for --local")


def task_and_placements(
    arguments: argparse.Namespace, *, flags_replace: bool = False, may_guess_regions: bool = False
) -> tuple[Any, tuple[Placement, ...]]:
    """Return the task that --dag names, or None, and the placements to use.

    Placements from flags are added to the task's own, or replace them if `flags_replace`.
    """
    for name, needed in arguments.needs.items():
        if getattr(arguments, name) and not any(getattr(arguments, n) for n in needed.split()):
            note(f"{flag(name)} has no effect without {flag(needed.split()[0])}.")
    task = _find_task(arguments.dag, arguments.task) if arguments.dag else None
    found = _flagged_placements(arguments)
    if arguments.gpus:
        found = [*_gpu_placements(arguments, task, may_guess=may_guess_regions), *found]
    found = [*map(_written_placement, arguments.placement), *found]
    if task and not (found and flags_replace):
        found = [*_fixed_placements(task), *found]
    if not found:
        raise BadArgument(
            "Say where: --dag FILE, --gpus with --regions, --aws MACHINE REGIONS, --gcp or --local."
            " --placement takes any other."
        )
    return task, check_placements(found)


def resolved(places: Sequence[Placement]) -> Resolved:
    """Replace each placement that asks for GPUs with one for each matching machine type."""
    with airflow_outside_a_task():
        from airflow_skynomad.connections.gpus import resolve

        return resolve(places)


def connect(places: Sequence[Placement]) -> World:
    """Connect to the clouds and storage of placements that already name their machine types."""
    with airflow_outside_a_task():
        from airflow_skynomad import connections

        return connections.connect(places)


def clouds(places: Sequence[Placement]) -> list[ListableCloud]:
    """Return a connected cloud for each placement."""
    with airflow_outside_a_task():
        from airflow_skynomad import connections

        found = [connections.connect_cloud(place) for place in places]
    for place, cloud in zip(places, found, strict=True):
        if isinstance(place, Local) and not (place.trace or place.zones):
            cast("LocalCloud", cloud).include_every_bucket()
    return found


def allow_default_credentials(places: Sequence[Placement]) -> None:
    """Use a cloud SDK's own credentials if Airflow lacks the default connection, and say so."""
    used = {v for place in places for k, v in place.to_dict().items() if k.endswith("conn_id")}
    empty = {k: v for each in providers().values() for k, v in each.empty_connections.items()}
    for conn_id in sorted(used & empty.keys()):
        with airflow_outside_a_task():
            from airflow_skynomad.version_compat import connection

            if not connection(conn_id):
                note(f"Airflow has no connection {conn_id}, so the SDK's own credentials are used.")
                os.environ[f"AIRFLOW_CONN_{conn_id.upper()}"] = empty[conn_id]


def silence_airflow() -> None:
    """Turn down Airflow's log, which shows a traceback for each look-up if there is no database."""
    os.environ.setdefault("AIRFLOW__LOGGING__LOGGING_LEVEL", "CRITICAL")


def region_names(found: list[ListableCloud]) -> str:
    return ", ".join(dict.fromkeys(region.name for cloud in found for region in cloud.regions))


@contextlib.contextmanager
def airflow_outside_a_task() -> Iterator[None]:
    """Let a command use Airflow's connections outside a task, and keep Airflow's log off stdout."""
    if not is_airflow_set_up():
        os.environ["AIRFLOW_HOME"] = _temporary_home()
        silence_airflow()
    os.environ.setdefault("_AIRFLOW_PROCESS_CONTEXT", "server")
    os.environ.setdefault("AIRFLOW__LOGGING__LOGGING_LEVEL", "ERROR")
    with contextlib.redirect_stdout(sys.stderr):
        yield


@functools.cache
def _temporary_home() -> str:
    """Return a temporary AIRFLOW_HOME, which is deleted when this process exits."""
    folder = tempfile.mkdtemp(prefix="skynomad-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _find_task(file: Path, task_id: str | None) -> Any:
    """Return the `SkyNomadOperator`, plain or mapped, that `task_id` names in a DAG file."""
    tasks = _our_tasks(file)
    names = {f"{task.dag_id}.{task.task_id}": task for task in tasks}
    groups = {name: name.removesuffix(".split") for name, task in names.items() if is_batch(task)}
    chosen = [
        task
        for name, task in names.items()
        for full in [groups.get(name, name)]
        if task_id in (None, name, task.task_id, full, full.removeprefix(f"{task.dag_id}."))
    ]
    if not tasks:
        raise BadArgument(f"{file} has no SkyNomadOperator.")
    if len(chosen) != 1:
        raise BadArgument(f"Name one task of {file} with --task. {suggest(task_id or '', names)}")
    return chosen[0]


def _our_tasks(file: Path) -> list[Any]:
    if not file.is_file():
        raise BadArgument(f"--dag {file} is not a file.")
    with airflow_outside_a_task():
        from airflow_skynomad.sdk import DAG
        from airflow_skynomad.version_compat import collecting_dags

        sys.path.append(str(file.resolve().parent))
        try:
            with collecting_dags() as dags:
                names = runpy.run_path(str(file.resolve()))
        except Exception as error:
            raise BadArgument(f"{file} does not parse: {type(error).__name__}: {error}") from error
    dags += [value for value in names.values() if isinstance(value, DAG)]
    return [task for dag in dags for task in dag.tasks if is_ours(task)]


def _flagged_placements(arguments: argparse.Namespace) -> list[Placement]:
    found: list[Placement] = []
    for kind in (Aws, Gcp):
        conn_id = getattr(arguments, f"{kind.kind}_conn_id")
        for machine, regions in getattr(arguments, kind.kind):
            found.append(kind(machine, regions, conn_id or kind.conn_id))
    if arguments.local:
        found.append(Local(arguments.local, trace=arguments.trace))
    return found


def _written_placement(text: str) -> Placement:
    import yaml

    try:
        fields = yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise BadArgument(f"--placement is neither YAML nor JSON: {error}") from None
    if not isinstance(fields, dict):
        raise BadArgument("--placement must be a mapping, such as '{kind: local, root: cloud}'.")
    return check_placements(fields)[0]


def _gpu_placements(
    arguments: argparse.Namespace, task: Any, *, may_guess: bool
) -> list[Placement]:
    """Return a placement for --gpus on each cloud that has one of the regions.

    The regions come from --regions, else from the task, else from each cloud's usual ones.
    """
    regions = defaultdict(list)
    for name in filter(None, map(str.strip, (arguments.regions or "").split(","))):
        regions["aws" if re.search(r"-\d+$", name) else "gcp"].append(name)
    asked = {name: getattr(arguments, name) for name in ("gpus", "cpus", "memory_gb")}
    if not regions and task:
        public = [
            each.to_dict() for each in _fixed_placements(task) if isinstance(each, PublicCloud)
        ]
        dropped = ("instance_type", "machine_type", "accelerators", "speed")
        return list(
            check_placements(
                [{k: v for k, v in each.items() if k not in dropped} | asked for each in public]
            )
        )
    if not (regions or may_guess):
        raise BadArgument("--gpus needs --regions, as in --regions us-east-2,us-central1.")
    found: list[Placement] = []
    for kind, names in (regions or {each.kind: each.usual_regions for each in (Aws, Gcp)}).items():
        conn_id = getattr(arguments, f"{kind}_conn_id")
        fields = {"kind": kind, "regions": names, **asked} | (
            {"conn_id": conn_id} if conn_id else {}
        )
        found += check_placements(fields)
    return found if regions else _those_that_sell(found)


def _those_that_sell(places: Sequence[Placement]) -> list[Placement]:
    """Return the placements whose cloud can be reached and offers the requested GPUs."""
    kept, errors = [], []
    for place in places:
        try:
            resolved([place])
        except SkyNomadError as error:
            errors.append(f"{place.kind}: {error}")
        else:
            kept.append(place)
    if not kept:
        raise BadArgument("\n".join(["No cloud could be asked for these GPUs.", *errors]))
    regions = ", ".join(region for place in kept for region in place.to_dict()["regions"])
    note(f"Without --regions, this is for {regions}.")
    return kept


def _fixed_placements(task: Any) -> tuple[Placement, ...]:
    """Return a task's placements, or raise `BadArgument` if they are known only at run time."""
    given = task_argument(task, "placements")
    if isinstance(given, list | tuple | Placement):
        places = check_placements(given)
        if not read.has_template([place.to_dict() for place in places]):
            return places
    raise BadArgument(
        f"The placements of {task.task_id} are known only when it runs. Give them by flags instead."
    )
