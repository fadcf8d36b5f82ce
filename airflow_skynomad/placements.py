"""Where a job may run, as users write it. Plain values: every DAG parse imports this."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

from airflow_skynomad.errors import BadArgument, suggest


@dataclass(frozen=True)
class Placement:
    """Checks itself when made. A field that holds a template is checked once it is rendered."""

    kind: ClassVar[str]

    def to_dict(self) -> dict[str, Any]:
        """The form kept in a deferred trigger's arguments."""
        return {"kind": self.kind} | {name: _plain(value) for name, value in self._given().items()}

    def rendered(self, render: Callable[[Any], Any]) -> Self:
        return replace(self, **{name: render(value) for name, value in self._given().items()})

    def _given(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def _check(self, name: str, read: Callable[[Any], Any], expected: str) -> None:
        """Replace a field with what `read` makes of it."""
        value = getattr(self, name)
        if _has_template(value):
            return
        try:
            object.__setattr__(self, name, read(value))
        except (TypeError, ValueError):
            raise BadArgument(
                f"{type(self).__name__}({name}={value!r}) must be {expected}."
            ) from None


@dataclass(frozen=True)
class Local(Placement):
    """The embedded cloud: machines are processes, and buckets are folders.

    :param root: The folder for its buckets and its machines' disks.
    :param trace: A folder of spot availability and prices. Default: a synthetic market.
    :param zones: The zones of the market to use. Default: all.
    :param trace_start: How many seconds into the trace the job starts.
    :param speedup: How many times faster than the wall clock the trace plays and bills.
    """

    kind = "local"

    root: str | os.PathLike[str]
    trace: str | os.PathLike[str] | None = None
    zones: Sequence[str] | None = None
    trace_start: float | str = 0
    speedup: float | str = 1

    def __post_init__(self) -> None:
        self._check("root", _path, "the path of a folder")
        self._check("trace", _optional(_path), "the path of a trace folder")
        self._check("zones", _optional(_names), "a list of one or more zone names")
        self._check("trace_start", _not_negative, "a number of seconds, zero or more")
        self._check("speedup", _positive, "a number above zero")
        if not _has_template([self.trace, self.zones]):
            self._check_zones()

    def _check_zones(self) -> None:
        from airflow_skynomad.clouds.synthetic import SYNTHETIC_ZONES
        from airflow_skynomad.clouds.traces import trace_zones

        known = trace_zones(self.trace) if self.trace else SYNTHETIC_ZONES
        for zone in self.zones or ():
            if zone not in known:
                market = f"the trace {self.trace}" if self.trace else "the synthetic market"
                raise BadArgument(
                    f"Local(zones=...): {market} has no zone {zone!r}. {suggest(zone, known)}"
                )


_KINDS: dict[str, type[Placement]] = {kind.kind: kind for kind in [Local]}


def placement_from_dict(stored: Mapping[str, Any]) -> Placement:
    arguments = dict(stored)
    return _KINDS[arguments.pop("kind")](**arguments)


def check_placements(value: object) -> tuple[Placement, ...]:
    """The operator's `placements` argument."""
    placements = [value] if isinstance(value, Placement) else value
    if (
        not isinstance(placements, list | tuple)
        or not placements
        or not all(isinstance(placement, Placement) for placement in placements)
    ):
        raise BadArgument(
            f"placements={value!r} must list at least one place to run, "
            'for example [Local("/tmp/skynomad")].'
        )
    speedups = [getattr(placement, "speedup", 1.0) for placement in placements]
    if not _has_template(speedups) and len(set(speedups)) > 1:
        raise BadArgument("placements must share one clock: give them all the same speedup.")
    return tuple(placements)


def _has_template(value: object) -> bool:
    if isinstance(value, str):
        return "{{" in value or "{%" in value
    if isinstance(value, Mapping):
        value = list(value.values())
    return isinstance(value, list | tuple) and any(map(_has_template, value))


def _plain(value: object) -> object:
    return list(value) if isinstance(value, tuple) else value


def _optional(read: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: None if value is None else read(value)


def _text(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError
    return value


def _path(value: Any) -> str:
    # Absolute, because the worker and the triggerer need not share a working directory.
    return os.path.abspath(os.path.expanduser(_text(os.fspath(value))))


def _names(value: Iterable[object]) -> tuple[str, ...]:
    if isinstance(value, str):
        value = value.split(",")
    if isinstance(value, set | frozenset):
        value = sorted(value)
    names = tuple(dict.fromkeys(_text(name).strip() for name in value))
    if not names:
        raise ValueError
    return names


def _not_negative(value: Any) -> float:
    if isinstance(value, bool) or not 0 <= float(value) < math.inf:
        raise ValueError
    return float(value)


def _positive(value: Any) -> float:
    if not _not_negative(value):
        raise ValueError
    return float(value)
