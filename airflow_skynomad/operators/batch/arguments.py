"""This module checks the arguments that a batch takes in addition to the operator's."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from airflow_skynomad import limits
from airflow_skynomad.agent.shard.records import FILES_INPUT
from airflow_skynomad.durations import parse_duration
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.operators.arguments import READERS, Reader, awaits_rendering, read_truth

_URL = re.compile(r"(s3|gs)://[^/:@]+/.|file:///.")


def _files(name: str, value: Any) -> str | list[str]:
    if isinstance(value, str):
        url: str = READERS["output_url"](name, value)
        return url
    if not isinstance(value, Sequence):  # A mapped task's results come as a lazy sequence.
        raise BadArgument(
            f"{name}={limits.shown(value)} names no files. Give the URL of a folder, a pattern "
            'such as "s3://bucket/docs/*.pdf", or a list of URLs.'
        )
    if len(value) > limits.BATCH_FILES:
        raise BadArgument(
            f"{name} has {len(value):,} items, and the limit is {limits.BATCH_FILES:,}. "
            "Split them among several batches."
        )
    urls = list(value)
    for each in urls:
        if not (isinstance(each, str) and _URL.match(each)):
            raise BadArgument(
                f"{name} has {limits.shown(each)}, which is not a file's URL. Give each as "
                "s3://bucket/key, gs://bucket/key, or file:///path with Local."
            )
    return urls


def _whole_number(allowed: limits.Range) -> Reader:
    def read(name: str, value: object) -> int:
        limits.check_size(name, value)
        if not re.fullmatch(r"-?\d{1,30}", str(value).strip()):
            raise BadArgument(f"{name}={limits.shown(value)} is not a whole number.")
        allowed.check(name, number := int(str(value)))
        return number

    return read


_shards = _whole_number(limits.SHARDS)
BATCH_READERS: dict[str, Reader] = {
    "files": _files,
    "work_per_file": parse_duration,
    "max_shards": lambda name, value: None if value is None else _shards(name, value),
    "max_failed_files": _whole_number(limits.FAILED_FILES),
    "only_new": read_truth,
}


def read_batch_argument(name: str, value: object) -> Any:
    """Convert and check one of a batch's own arguments, or raise `BadArgument`."""
    return BATCH_READERS[name](name, value)


def check_known_batch_arguments(values: Mapping[str, Any]) -> None:
    """Check the batch arguments that need no rendering, and refuse those a batch cannot use."""
    known = {name: value for name, value in values.items() if not awaits_rendering(value)}
    read = {name: read_batch_argument(name, known[name]) for name in BATCH_READERS if name in known}
    if read.get("only_new") and values.get("output_url") is None:
        raise BadArgument("only_new=True needs an output_url, whose earlier results it goes by.")
    if "num_nodes" in known and READERS["num_nodes"]("num_nodes", known["num_nodes"]) != 1:
        raise BadArgument("A batch takes no num_nodes: each shard is one machine. See max_shards.")
    if isinstance(values.get("inputs"), Mapping) and FILES_INPUT in values["inputs"]:
        raise BadArgument(f"inputs has the key {FILES_INPUT!r}, which a batch uses. Rename it.")
    for name in ("resume_from", "keep_checkpoint"):
        if values.get(name):
            raise BadArgument(f"A batch takes no {name}: its finished files are its checkpoint.")
