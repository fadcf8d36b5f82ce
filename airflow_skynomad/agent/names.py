"""Guesses what kind of file a path names. A guess is never a reason to leave a file unsaved."""

from __future__ import annotations

import functools
import re
from typing import NamedTuple

_LOG = re.compile(
    r"\.(log|jsonl|ndjson|csv|tsv|out|err|wandb|lock|pid)$|\.log\.\d+$|tfevents"
    r"|(^|/)mlruns/.*/metrics/"
    r"|(^|[/_.-])(logs?|stdout|stderr|metrics|history)([_-][^/.]*)?(\.txt)?$",
    re.IGNORECASE,
)
_TABLE = re.compile(r"\.(jsonl|ndjson|csv|tsv)$", re.IGNORECASE)
_PLAIN_LOG = re.compile(
    r"\.(log|out|err|wandb|lock|pid)$|\.log\.\d+$|tfevents|(^|/)mlruns/"
    r"|(^|[/_.-])(logs?|stdout|stderr)(\.txt)?$",
    re.IGNORECASE,
)
_MEASUREMENTS = re.compile(
    r"(^|[/_.-])(logs?|metrics|history|loss(es)?|progress|stats|monitor)($|[/_.-])", re.IGNORECASE
)
_DOCUMENT = re.compile(r"\.(json|ya?ml|xml|toml)$", re.IGNORECASE)
_TEMPORARY = re.compile(
    r"(^|[/_.-])(tmp|temp(?![_-]?\d\.\d)|incomplete|inprogress)($|[/_.-]|\d)"
    r"|\.partial($|[/_.-]|\d)|[_-]partial$"
    r"|(^|/)\.?tmp\w{6,8}($|[/.])|(\.part|\.new|~)$",
    re.IGNORECASE,
)
_DATE = r"20\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])$"
_MODEL_SIZE = r"[-_=.]?\d+(?:\.\d+)?[bm](?![a-z])"
_STEP = re.compile(
    rf"(?:^(?=\d+$)(?!{_DATE})|(?<=checkpoint)|(?<=ckpt)|(?<=chkpt)|(?<=snapshot)|(?<=save)"
    r"|(?<=step)|(?<=steps)|(?<=epoch)|(?<=iter)|(?<=iteration)|(?<=round)|(?<=optimizer)"
    rf"|(?<=optim)|(?<=state)|(?:(?<=model)|(?<=opt)|(?<=weights))(?!{_MODEL_SIZE}))"
    r"([-_=.]?)(\d+)(?!\d|-of-)",
    re.IGNORECASE,
)
HASH = "*"
_HASH = re.compile(r"(?=[0-9a-f-]*[a-f])(?=[a-f-]*\d)[0-9a-f][0-9a-f-]{14,}[0-9a-f]")
_SCORE = re.compile(r"\d+\.\d+")
_cached = functools.lru_cache(maxsize=2**17)
"""Every scan classifies every file again, so the answers are cached."""


class Series(NamedTuple):
    """A `Series` describes a directory that is numbered by step, such as `checkpoint-500`."""

    pattern: str
    """The name that it shares with its siblings, such as `checkpoint-#`."""
    steps: tuple[int, ...]
    path: str


def is_log(path: str) -> bool:
    return _LOG.search(path) is not None


def may_be_result(path: str) -> bool:
    """Return whether a file may be a result: it is not a log, or it is a table such as a CSV."""
    return not is_log(path) or _TABLE.search(path) is not None


def may_be_state(path: str) -> bool:
    """Return whether the job may read a log-like file back on resuming, such as `history.csv`."""
    return _PLAIN_LOG.search(path) is None


@_cached
def is_output(path: str) -> bool:
    """Return whether a file may be a result, and is not named like metrics such as `loss.csv`."""
    return may_be_result(path) and not _MEASUREMENTS.search(path.rpartition("/")[2])


def is_document(path: str) -> bool:
    """Return whether a file is JSON, YAML, XML or TOML, which is unusable until fully written."""
    return _DOCUMENT.search(path) is not None


@_cached
def is_temporary(path: str) -> bool:
    return _TEMPORARY.search(path) is not None


def temporary_part(path: str) -> str:
    """Return the outermost file or directory on `path` that has a temporary name."""
    parts = path.split("/")
    starts = ("/".join(parts[:depth]) for depth in range(1, len(parts)))
    return next(filter(is_temporary, starts), path)


@_cached
def series_of(path: str) -> Series | None:
    """Return the outermost step-numbered directory on `path`, or None if there is none.

    If `path` is itself a directory, it must end with `/`.
    """
    parts = path.split("/")
    for depth, name in enumerate(parts[:-1]):
        if steps := tuple(int(number) for _, number in _STEP.findall(name)):
            pattern = "/".join([*parts[:depth], _without_steps(name)])
            return Series(pattern, steps, "/".join(parts[: depth + 1]))
    return None


def step_of(name: str) -> int | None:
    """Return the step number in a name, such as 500 for `ckpt_500.pt`, or None."""
    found = _STEP.findall(name)
    return int(found[-1][1]) if found else None


@_cached
def role_of(path: str) -> str:
    """Return the pattern that all versions of a file share, such as `ckpt_#.pt`."""
    series = series_of(path)
    if series:
        # Every number is masked, since a name inside may repeat the step in any form.
        return series.pattern + shape_of(_HASH.sub(HASH, path[len(series.path) :]))
    folder, slash, name = path.rpartition("/")
    # A bare number is more often an item of a batch, or a shard, than a step.
    return path if name.isdigit() else folder + slash + _without_steps(name)


@_cached
def place_of(path: str) -> str:
    """Return a name pattern such as `checkpoint-#/a-1.pt`, in which only steps are replaced."""
    series = series_of(path)
    return series.pattern + path[len(series.path) :] if series else role_of(path)


def shape_of(path: str) -> str:
    """Return the path with each number replaced by `#`."""
    return re.sub(r"\d+", "#", path)


def _without_steps(name: str) -> str:
    pattern, found = _STEP.subn(r"\1#", name)
    return _SCORE.sub("#", pattern) if found else name
