"""This module declares the operator's arguments, and converts and checks their values.

A value is checked when the DAG is parsed, or after rendering if it holds a template. The readers
are plain functions rather than Pydantic models, because each argument is also read alone, and its
errors must name the argument or flag, say what to give, and hide credentials.
"""

# `_field`, `_required` and `_optional` return a dataclass field, not a shared default.
# ruff: noqa: RUF009

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal
from urllib.parse import unquote

from airflow_skynomad import limits
from airflow_skynomad.durations import parse_duration
from airflow_skynomad.errors import BadArgument, suggest
from airflow_skynomad.operators.allow_list import allow_placements
from airflow_skynomad.operators.job_folders import read_job_folder
from airflow_skynomad.operators.progress_pattern import read_progress
from airflow_skynomad.operators.secrets import read_secrets
from airflow_skynomad.placements import Local, Placement, check_placements
from airflow_skynomad.placements.read import (
    has_reference,
    has_template,
    matching,
    not_negative,
    positive,
)
from airflow_skynomad.policy.registry import check_policy_name
from airflow_skynomad.settings import SETTINGS, configured, is_unset
from airflow_skynomad.work_error import read_work_error

if TYPE_CHECKING:
    from airflow_skynomad.scheduler.job import JobSpec

Reader = Callable[[str, Any], Any]
"""A reader takes an argument's name and value, and converts the value or raises `BadArgument`."""
LOCAL_COLD_START = timedelta(seconds=10)


def _text(name: str, value: object) -> str:
    """Return a value as text, with lists and dicts as JSON. XComs and templates may give those."""
    if isinstance(value, dict | list):
        try:
            return json.dumps(value, ensure_ascii=False, default=str)
        except TypeError as error:
            raise BadArgument(f"{name} cannot be written as JSON: {error}.") from None
    if not isinstance(value, str | int | float | datetime | os.PathLike):
        # Only the type is named, because an object such as a connection may print its password.
        what = "None" if value is None else f"a {type(value).__name__}"
        raise BadArgument(f"{name} is {what}. Give text or a number.")
    return str(value)


def _argv(name: str, value: object) -> tuple[str, ...]:
    if isinstance(value, str) and value.strip():
        return ("bash", "-c", _text(name, value))
    if isinstance(value, list | tuple) and value and value[0] != "":
        return tuple(_text(f"{name}[{index}]", word) for index, word in enumerate(value))
    raise BadArgument(
        f"{name}={limits.shown(value)} is not a command. Give a shell string such as "
        '"python train.py", or a list such as ["python", "train.py"].'
    )


def _folder(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or value == "":
        raise BadArgument(
            f"{name}={value!r} is not a path. Give a folder, relative to the DAG file."
        )
    limits.check_file_names(name, value)
    return Path(value)


def _job_folder(name: str, value: object) -> str:
    limits.check_file_names(name, path := read_job_folder(name, value))
    return path


def _url(name: str, value: object) -> str:
    if not isinstance(value, str) or not re.match(r"(s3|gs)://[^/:@]+(/|$)|file:///.", value):
        raise BadArgument(
            f"{name}={value!r} is not a bucket URL. Give s3://bucket/path, gs://bucket/path, "
            "or file:///path with Local."
        )
    if value.startswith("file:"):
        limits.check_file_names(name, unquote(value))
    elif len(value.encode()) > limits.URL_BYTES:
        raise BadArgument(f"{name} has more than the limit of {limits.URL_BYTES:,} bytes.")
    return value


def _source(name: str, value: object) -> str:
    """Return the checkpoint to resume from, as a job's key, a job's URL or a folder's URL."""
    if isinstance(value, Mapping) and value.get("job_url"):
        value = value["job_url"]
    if isinstance(value, str) and re.fullmatch(limits.JOB_KEY, value):
        return value
    if isinstance(value, str) and "://" in value:
        return _url(name, value)
    raise BadArgument(
        f"{name}={limits.shown(value)} names no checkpoint. Give the output of one "
        "SkyNomadOperator, a job's key, or a folder's URL such as s3://bucket/path."
    )


def read_truth(name: str, value: object) -> bool:
    """Return a boolean argument, which a template may give as text. None counts as False."""
    if (word := str(value).strip().lower()) not in ("true", "false", "none"):
        raise BadArgument(f"{name}={limits.shown(value)} is neither True nor False.")
    return word == "true"


def _named(read: Reader, pattern: str, example: str) -> Reader:
    """Return a reader for a dict whose keys match `pattern` and whose values `read` converts."""

    def read_all(name: str, value: object) -> dict[str, Any]:
        if not isinstance(value, Mapping | None):
            raise BadArgument(f"{name} is a {type(value).__name__}. Give a dict: {example}.")
        for key in value or {}:
            if not isinstance(key, str) or not re.fullmatch(pattern, key):
                raise BadArgument(
                    f"{name} has the key {limits.shown(key)}. Give a plain name: {example}."
                )
        return {key: read(f"{name}[{key!r}]", item) for key, item in (value or {}).items()}

    return read_all


def _image(name: str, value: object) -> str:
    # Only a digest may follow an @. Any other @ would be part of `user:password@registry`.
    if not isinstance(value, str) or not re.fullmatch(r"[^\s@-][^\s@]*(@sha\d+:\w+)?", value):
        raise BadArgument(f'{name}={value!r} is not an image. Give one such as "python:3.12".')
    return value


def _number(convert: Callable[[Any], float], allowed: limits.Range, complaint: str) -> Reader:
    def read(name: str, value: object) -> float:
        try:
            number = convert(value)
        except (TypeError, ValueError):
            raise BadArgument(f"{name}={value!r} {complaint}") from None
        allowed.check(name, number)
        return number

    return read


def _deadline(name: str, value: Any) -> datetime | timedelta:
    if isinstance(value, str) and re.match(r"\s*\d{4}-", value):
        try:
            value = datetime.fromisoformat(value.strip())
        except ValueError:
            raise BadArgument(
                f'{name}={value!r} is not a time. Write it as "2030-01-31T06:00:00+00:00".'
            ) from None
    if isinstance(value, datetime):
        first, last = limits.DEADLINE_YEARS
        if not first <= value.year <= last:
            raise BadArgument(
                f"{name} is in the year {value.year}, and must be in {first} to {last}."
            )
        return value
    try:
        return parse_duration(name, value)
    except BadArgument as error:
        raise BadArgument(f"{error} A datetime will do too.") from None


def _if_late(name: str, value: object) -> object:
    if value not in ("run", "fail"):
        raise BadArgument(f"{name}={value!r} is unknown. {suggest(str(value), ['run', 'fail'])}")
    return value


_count = _number(
    lambda value: int(matching(r"[1-9]\d*")(str(value).strip())),
    limits.NODES,
    "is not a count. Give a whole number, 1 or more.",
)
_gigabytes = _number(
    not_negative, limits.CHECKPOINT_GB, "is not a size. Give gigabytes as a number, 0 or more."
)
_dollars = _number(positive, limits.DOLLARS, "is not an amount. Give dollars, above 0.")
_env = _named(_text, r"[^=\0]+", '{"EPOCHS": "3"}')
_duration_or_zero = partial(parse_duration, allow_zero=True)


def _inputs(name: str, value: object) -> dict[str, str]:
    urls: dict[str, str] = _named(_url, r"\w[\w .-]*", '{"data": "s3://bucket/path"}')(name, value)
    for key in urls:
        limits.check_file_names(name, key)
    return urls


def _field(reader: Reader, *flag: str) -> Any:
    return field(metadata={"read": reader, "flag": flag})


def _required(reader: Reader, *flag: str, size: limits.Size = limits.TEXT) -> Any:
    """Return a field of `Arguments` whose value, even None, is converted by `reader`.

    `flag` is the placeholder and the help text of the argument's flag in `skynomad run`.
    """

    def read(name: str, value: object) -> Any:
        limits.check_size(name, value, size)
        try:
            found = reader(name, value)
        except BadArgument as error:
            raise BadArgument(limits.without_credentials(str(error))) from None
        limits.check_size(name, found, size)  # Again, since the reader may have made JSON of it.
        return found

    return _field(read, *flag)


def _optional(reader: Reader, *flag: str, size: limits.Size = limits.TEXT) -> Any:
    """Return a field of `Arguments` that keeps None, and converts any other value by `reader`."""
    return _required(
        lambda name, value: None if value is None else reader(name, value), *flag, size=size
    )


@dataclass(frozen=True)
class Arguments:
    """This class holds the operator's arguments after they have been rendered and checked.

    Each field declares an argument, with its reader and its flag. The operator's attributes and
    template fields, a batch's arguments and the flags of `skynomad run` all derive from the fields.
    """

    command: tuple[str, ...] | None = _optional(_argv, size=limits.COMMAND)
    work: timedelta = _required(
        parse_duration, "TIME", "how long the job takes if nothing interrupts it (default: 1h)"
    )
    placements: tuple[Placement, ...] = _required(
        lambda _, v: check_placements(v), size=limits.PLACEMENTS
    )
    workdir: Path | None = _optional(
        _folder, "FOLDER", "the folder to ship and run in (default: this one, without --image)"
    )
    setup: tuple[str, ...] | None = _optional(
        _argv, "COMMAND", "a shell command to run once on each machine", size=limits.COMMAND
    )
    env: dict[str, str] = _required(_env, size=limits.VARIABLES)
    image: str | None = _optional(
        _image, "IMAGE", "a container to run in; without a command, its entry point runs"
    )
    inputs: dict[str, str] = _required(_inputs)
    secrets: dict[str, str] = _field(read_secrets)  # Its reader checks the size itself.
    num_nodes: int = _required(_count, "N", "how many machines run the command together")
    deadline: datetime | timedelta | None = _optional(
        _deadline, "TIME", "a time, or a duration from now (default: three times the work, plus 1h)"
    )
    sla: timedelta | None = _optional(parse_duration)
    margin: timedelta | None = _optional(
        _duration_or_zero, "TIME", "time to keep before the deadline"
    )
    if_late: Literal["run", "fail"] = _required(
        _if_late, "run|fail", "what to do when the deadline cannot be met"
    )
    max_cost_usd: float | None = _optional(
        _dollars, "USD", "stop before the job has cost more, over all runs of its name"
    )
    cold_start: timedelta = _required(
        _duration_or_zero, "TIME", "an estimate of the time from a launch to the command's start"
    )
    checkpoint_gb: float = _required(_gigabytes, "GB", "an estimate of a checkpoint's size")
    policy: str = _required(lambda _, v: check_policy_name(v), "NAME", "what chooses the machines")
    probe_interval: timedelta = _required(
        parse_duration, "TIME", "how often a policy that probes tests other zones"
    )
    poll_interval: timedelta = _required(
        parse_duration, "TIME", "how often to look at the job (default: 5s, or 0.5s with --local)"
    )
    checkpoint_dir: str | None = _optional(_job_folder, "FOLDER", "where the job already saves")
    output_dir: str | None = _optional(_job_folder, "FOLDER", "where it already writes its results")
    output_url: str | None = _optional(_url, "URL", "where the results are delivered")
    stall_timeout: timedelta | None = _optional(
        parse_duration, "TIME", "replace a machine whose job has been silent for so long"
    )
    work_error: float = _required(
        read_work_error, "SHARE", "how much longer than --work it may take"
    )
    progress: str | None = _optional(
        read_progress, "PATTERN", "finds the fraction done in the output; or tqdm"
    )
    checkpoint_interval: timedelta | None = _optional(
        parse_duration, "TIME", "an estimate of the time between the job's saves"
    )
    resume_from: str | None = _optional(
        _source, "SOURCE", "start from another job's checkpoint, or from a folder's URL"
    )
    keep_checkpoint: bool = _required(read_truth)

    def job_spec(self) -> JobSpec:
        """Return the arguments in the form that the scheduler stores in the job's journal."""
        # Imported here, since they would double what a DAG parse pays for the operator.
        from airflow_skynomad.agent.protocol import Program
        from airflow_skynomad.scheduler.job import JobSpec

        interval = self.checkpoint_interval
        return JobSpec(
            program=Program(
                argv=self.command or (),
                setup=self.setup,
                env=self.env,
                image=self.image,
                checkpoint_dir=self.checkpoint_dir,
                output_dir=self.output_dir,
                progress=self.progress,
                expected_seconds=self.work.total_seconds(),
                keep_checkpoint=self.keep_checkpoint,
            ),
            work_seconds=self.work.total_seconds(),
            cold_start_seconds=self.cold_start.total_seconds(),
            checkpoint_gb=self.checkpoint_gb,
            policy=self.policy,
            probe_seconds=self.probe_interval.total_seconds(),
            poll_seconds=self.poll_interval.total_seconds(),
            if_late=self.if_late,
            output_url=self.output_url,
            max_cost_usd=self.max_cost_usd,
            num_nodes=self.num_nodes,
            inputs=self.inputs,
            secrets=self.secrets,
            stall_seconds=self.stall_timeout.total_seconds() if self.stall_timeout else None,
            work_error=self.work_error,
            checkpoint_interval_seconds=interval.total_seconds() if interval else None,
            resume_from=self.resume_from,
        )


READERS: dict[str, Reader] = {f.name: f.metadata["read"] for f in fields(Arguments)}
FLAGS = {f.name: f.metadata["flag"] for f in fields(Arguments) if f.metadata["flag"]}


def read_arguments(values: Mapping[str, object]) -> Arguments:
    """Convert and check all of the operator's rendered arguments, or raise `BadArgument`."""
    check_has_command(values)
    return Arguments(**{name: read_argument(name, values[name]) for name in READERS})


def read_arguments_to_run(values: Mapping[str, object]) -> Arguments:
    """Read the arguments for a job that is about to be submitted.

    The default `cold_start` is shortened if the job runs only on `Local`, with no setup or image.
    """
    found = read_arguments(values)
    is_local = all(isinstance(each, Local) for each in found.placements)
    is_default = values["cold_start"] is None and is_unset("cold_start")
    if is_local and is_default and not (found.setup or found.image):
        return replace(found, cold_start=LOCAL_COLD_START)
    return found


def check_has_command(values: Mapping[str, object]) -> None:
    """Raise `BadArgument` if neither a command nor an image was given."""
    if values.get("command") is None and values.get("image") is None:
        raise BadArgument(
            'command is missing. Give one such as "python train.py", or an image, whose own entry '
            "point then runs."
        )


def read_argument(name: str, value: object) -> Any:
    """Convert and check one argument. If it is None, use Airflow's setting for it, if any."""
    if not _is_left_to_settings(name, value):
        return READERS[name](name, value)
    try:
        return READERS[name](name, configured(name))
    except BadArgument as error:
        raise BadArgument(f"Airflow's setting [skynomad] {name} is wrong: {error}") from None


def _is_left_to_settings(name: str, value: object) -> bool:
    return value is None and name in SETTINGS


def check_known_arguments(values: Mapping[str, object]) -> None:
    """Check, while the DAG is parsed, the arguments that rendering will not change.

    It also lets Airflow deserialize placements, which may arrive later in an XCom.
    """
    allow_placements()
    known: dict[str, Any] = {}
    for name, read in READERS.items():
        if name not in values or _is_left_to_settings(name, values[name]):
            continue
        if not awaits_rendering(values[name]):
            known[name] = read(name, values[name])
    if "image" in known and "command" in known:
        for placement in known.get("placements", ()):
            placement.check_job(known["image"], known["command"])


def awaits_rendering(value: object) -> bool:
    """Return whether a value holds a template, an XCom or a callable that Airflow will resolve."""
    if isinstance(value, str):
        return has_template(value)
    if isinstance(value, dict | list | tuple):  # Airflow renders no other kind of mapping.
        return any(map(awaits_rendering, value.values() if isinstance(value, dict) else value))
    return callable(value) or has_reference(value)
