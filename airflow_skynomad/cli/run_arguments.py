"""This module converts between the flags of `skynomad run` and the operator's arguments."""

from __future__ import annotations

import argparse
import inspect
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from airflow_skynomad.cli import where
from airflow_skynomad.cli.output import flag
from airflow_skynomad.durations import format_duration
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.operators.arguments import FLAGS, READERS, awaits_rendering
from airflow_skynomad.operators.declared import is_batch, is_mapped_over, task_argument
from airflow_skynomad.placements.read import has_reference, has_template

PAIRS = {
    "env": (["--env"], "NAME[=VALUE]", "a variable for the job; without a value, this shell's"),
    "inputs": (["--input", "--inputs"], "NAME=URL", "data to find in $SKYNOMAD_INPUT_DIR/NAME"),
    "secrets": (
        ["--secret", "--secrets"],
        "NAME[=KEY]",
        "a secret variable, from an Airflow Variable or connection, or else from this shell",
    ),
}
DEFAULT_WORK = "1h"
_OWN_VARIABLE = "SKYNOMAD_RUN_"


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the job", "as the operator's arguments; these replace a task's"
    )
    for name, (unit, meaning) in FLAGS.items():
        group.add_argument(flag(name), metavar=unit, help=meaning)
    for name, (flags, unit, meaning) in PAIRS.items():
        group.add_argument(
            *flags, dest=name, action="append", metavar=unit, help=f"{meaning}; repeatable"
        )
    group.add_argument(
        "--keep-checkpoint", action="store_true", default=None, help="keep it after a success"
    )
    parser.add_argument(
        "command", nargs="*", metavar="COMMAND", help="after --; one word alone is a shell string"
    )


def chosen_arguments(task: Any, flags: argparse.Namespace) -> dict[str, Any]:
    """Return the operator's arguments, except `placements`, from the flags and the task, if any."""
    values = {name: getattr(flags, name) for name in [*FLAGS, "keep_checkpoint"]}
    values["command"] = flags.command[0] if len(flags.command) == 1 else flags.command or None
    values["workdir"] = flags.workdir and os.path.abspath(flags.workdir)
    values = {name: value for name, value in values.items() if value is not None}
    for name, value in values.items():
        if name != "resume_from":  # It may be a job's name, which is looked up later.
            READERS[name](name if name == "command" else flag(name), value)
    if task is not None:
        values = _of_the_task(task, skip={*values, "placements", "sla", "margin"}) | values
    for name in PAIRS:
        if pairs := dict(_pair(name, text) for text in getattr(flags, name) or ()):
            values[name] = {**values.get(name, {}), **pairs}
    if task is None and not values.get("image"):
        values.setdefault("workdir", os.getcwd())
    return values


def default_deadline(work: timedelta) -> str:
    """Return the deadline for a job that was given none: three times its work, plus an hour."""
    return format_duration(3 * work.total_seconds() + 3600).replace(" ", "")


def _pair(name: str, text: str) -> tuple[str, str]:
    """Split NAME=VALUE. A NAME alone refers to this shell's variable of that name."""
    key, has_value, value = text.partition("=")
    if has_value:
        return key, value
    if name == "inputs":
        raise BadArgument(f"--input {text!r} needs a name and a URL, as in data=s3://bucket/path.")
    if key not in os.environ:  # The text is not shown, since it may be the secret itself.
        raise BadArgument(f"{PAIRS[name][0][0]} names a variable that this shell does not have.")
    return key, os.environ[key] if name == "env" else f"{_OWN_VARIABLE}{key}"


def own_secret(key: str) -> str | None:
    """Return a secret's value from this shell's environment, or None if Airflow holds it."""
    return os.environ[key.removeprefix(_OWN_VARIABLE)] if key.startswith(_OWN_VARIABLE) else None


def _of_the_task(task: Any, skip: set[str]) -> dict[str, Any]:
    """Return a task's arguments, with their templates rendered as for a run that starts now."""
    from airflow_skynomad.operators.skynomad import SkyNomadOperator

    if is_batch(task) or getattr(task, "custom_operator_name", None) == "@task.skynomad":
        raise BadArgument(f"{task.task_id} is no plain SkyNomadOperator. Use `airflow dags test`.")
    values = {}
    for name in (name for name in READERS if name not in skip):
        way_out = "Give a command after --." if name == "command" else f"Give {flag(name)}."
        written = task_argument(task, name)
        if is_mapped_over(task, name) or has_reference(written) or callable(written):
            if name in PAIRS:
                continue
            raise BadArgument(f"{name} of {task.task_id} is known only when it runs. {way_out}")
        try:
            values[name] = _rendered(task, written)
        except Exception as error:
            why = f"{name} of {task.task_id} cannot be rendered outside a run: {error}"
            raise BadArgument(f"{why}. {way_out}") from None
    if values.get("workdir"):
        values["workdir"] = str(Path(task.dag.folder, values["workdir"]).resolve())
    usual = inspect.signature(SkyNomadOperator.__init__).parameters
    return {name: each for name, each in values.items() if each not in (None, usual[name].default)}


def _rendered(task: Any, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rendered(task, each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_rendered(task, each) for each in value]
    if not awaits_rendering(value):
        return value
    now = datetime.now(UTC).replace(microsecond=0)
    with where.airflow_outside_a_task():
        times = dict.fromkeys(["logical_date", "data_interval_start", "data_interval_end"], now)
        texts = {"ds": f"{now:%Y-%m-%d}", "ds_nodash": f"{now:%Y%m%d}", "ts": now.isoformat()}
        texts |= {"ts_nodash": f"{now:%Y%m%dT%H%M%S}", "run_id": f"by_hand__{now:%Y%m%dT%H%M%S}"}
        params = {**task.dag.params, **(task.params or {})}
        template = task.dag.get_template_env(force_sandboxed=True).from_string(value)
        return template.render(dag=task.dag, task=task, params=params, **times, **texts)


def as_operator(name: str, values: dict[str, Any]) -> str:
    """Return Python source code that defines the same job as a `SkyNomadOperator`."""
    kinds = sorted({type(place).__name__ for place in values["placements"]})
    written = {"task_id": name, **{key: values[key] for key in READERS if key in values}}
    written["placements"] = list(values["placements"])
    if secrets := values.get("secrets"):
        written["secrets"] = {n: key.removeprefix(_OWN_VARIABLE) for n, key in secrets.items()}
    lines = [f"    {key}={_literal(value)!r}," for key, value in written.items()]
    imported = ", ".join([*kinds, "SkyNomadOperator"])
    return "\n".join(
        [f"from airflow_skynomad import {imported}", "", "SkyNomadOperator(", *lines, ")"]
    )


def _literal(value: Any) -> Any:
    """Return a value that needs no import, and that Airflow's rendering leaves as it is."""
    if isinstance(value, dict):
        return {key: _literal(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_literal, value))
    if isinstance(value, str) and has_template(value):
        return f"{{% raw %}}{value}{{% endraw %}}"
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, timedelta):
        return f"{value.total_seconds():g}s"
    return getattr(value, "pattern", None) or (str(value) if isinstance(value, Path) else value)
