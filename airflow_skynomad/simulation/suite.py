"""This module reads a suite file, whose scenarios each run one job from several start times."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path

from airflow_skynomad.errors import BadArgument, suggest
from airflow_skynomad.markets.json_file import read_json
from airflow_skynomad.markets.market import Market
from airflow_skynomad.markets.traces import load_trace
from airflow_skynomad.simulation.model import Case

_SHAPE = (
    'A suite looks like {"scenarios": [{"id": "nightly", "trace": "my-trace", '
    '"work_seconds": 28800, "deadline_seconds": 86400, "start_seconds": [0, 86400]}]}.'
)
_REQUIRED = ("id", "trace", "work_seconds", "deadline_seconds")
_DEFAULTS: Mapping[str, object] = {
    "zones": None,
    "start_seconds": [Case.start_seconds],
    "cold_start_seconds": Case.cold_start_seconds,
    "checkpoint_gb": Case.checkpoint_gb,
    "num_nodes": Case.num_nodes,
    "probe_seconds": Case.probe_seconds,
    "actual_work_seconds": None,
    "work_error": None,
    "save_seconds": None,
    "save_every_seconds": None,
    "saves_on_stop": Case.saves_on_stop,
    "reports_progress": Case.reports_progress,
    "checkpoint_interval_seconds": None,
    "refusal_seconds": Case.refusal_seconds,
    "sold_out_percent": Case.sold_out_percent,
    "poll_seconds": None,
    "description": "",
}
_Load = Callable[[str, tuple[str, ...] | None], Market]


def load_suite(path: Path) -> list[Case]:
    """Return one case for each start time of each scenario, in the order of the file."""
    match read_json(path, _SHAPE):
        case {"scenarios": [_, *_] as scenarios}:
            pass
        case _:
            raise BadArgument(f"{path} has no list of scenarios. {_SHAPE}")

    @cache
    def load(trace: str, zones: tuple[str, ...] | None) -> Market:
        return load_trace(path.parent / trace, zones)

    by_id: dict[str, list[Case]] = {}
    for number, scenario in enumerate(scenarios, 1):
        name = scenario.get("id") if isinstance(scenario, dict) else None
        try:
            cases = _cases(scenario, load)
            if by_id.setdefault(cases[0].scenario, cases) is not cases:
                raise BadArgument("an earlier scenario has the same id. Rename one.")
        except BadArgument as error:
            label = repr(name) if name and isinstance(name, str) else number
            raise BadArgument(f"{path}, scenario {label}: {error}") from None
    return [case for cases in by_id.values() for case in cases]


def _cases(scenario: object, load: _Load) -> list[Case]:
    if not isinstance(scenario, dict):
        raise BadArgument(f"it is not an object. {_SHAPE}")
    known = [*_REQUIRED, *_DEFAULTS]
    for key in scenario:
        if key not in known:
            raise BadArgument(f"{key!r} is not a field. {suggest(key, known)}")
    for key in _REQUIRED:
        if key not in scenario:
            raise BadArgument(f"it lacks {key}. {_SHAPE}")
    given = {**_DEFAULTS, **scenario}
    zones = None
    if given["zones"] is not None:
        zones = tuple(_text("a zone", zone) for zone in _list("zones", given["zones"]))
    starts = [_number("a start", at) for at in _list("start_seconds", given["start_seconds"])]
    if len(set(starts)) < len(starts):
        raise BadArgument("start_seconds has the same start twice. Keep one.")
    if (num_nodes := _number("num_nodes", given["num_nodes"], above_zero=True)) % 1:
        raise BadArgument(f"num_nodes is {num_nodes}. Write a whole number.")
    if (sold_out := _number("sold_out_percent", given["sold_out_percent"])) > 100:
        raise BadArgument(f"sold_out_percent is {sold_out}. Write a number from 0 to 100.")

    def optional(name: str, *, above_zero: bool = False) -> float | None:
        return None if given[name] is None else _number(name, given[name], above_zero=above_zero)

    cases = [
        Case(
            scenario=_text("id", given["id"]),
            work_seconds=_number("work_seconds", given["work_seconds"], above_zero=True),
            deadline_seconds=_number(
                "deadline_seconds", given["deadline_seconds"], above_zero=True
            ),
            start_seconds=start,
            cold_start_seconds=_number("cold_start_seconds", given["cold_start_seconds"]),
            checkpoint_gb=_number("checkpoint_gb", given["checkpoint_gb"]),
            num_nodes=int(num_nodes),
            probe_seconds=_number("probe_seconds", given["probe_seconds"], above_zero=True),
            market=load(_text("trace", given["trace"]), zones),
            actual_work_seconds=actual,
            save_seconds=optional("save_seconds"),
            save_every_seconds=optional("save_every_seconds", above_zero=True),
            saves_on_stop=_truth("saves_on_stop", given["saves_on_stop"]),
            reports_progress=_truth("reports_progress", given["reports_progress"]),
            checkpoint_interval_seconds=optional("checkpoint_interval_seconds", above_zero=True),
            refusal_seconds=_number("refusal_seconds", given["refusal_seconds"]),
            sold_out_percent=sold_out,
            poll_seconds=optional("poll_seconds", above_zero=True),
        ).in_the_field(optional("work_error"))
        for start, actual in zip(starts, _actuals(given, len(starts)), strict=True)
    ]
    for case in cases:
        case.check_fits()
    return cases


def _actuals(given: Mapping[str, object], starts: int) -> list[float | None]:
    name = "actual_work_seconds"
    if given[name] is None:
        return [None] * starts
    if len(values := _list(name, given[name])) != starts:
        raise BadArgument(f"{name} has {len(values)} numbers for {starts} starts. Give one each.")
    return [_number(f"one of {name}", value, above_zero=True) for value in values]


def _number(name: str, value: object, *, above_zero: bool = False) -> float:
    if (
        isinstance(value, int | float)
        and not isinstance(value, bool)
        and 0 <= value <= sys.maxsize
        and (value or not above_zero)
    ):
        return value
    least = "above 0" if above_zero else "of 0 or more"
    raise BadArgument(f"{name} is {json.dumps(value)}. Write a number {least}.")


def _truth(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise BadArgument(f"{name} is {json.dumps(value)}. Write true or false, without quotes.")
    return value


def _text(name: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise BadArgument(f"{name} is {json.dumps(value)}. Write a name in quotes.")
    if hidden := next((c for c in value if not c.isprintable()), None):
        raise BadArgument(f"{name} holds the invisible character U+{ord(hidden):04X}. Remove it.")
    if "\ufffd" in value:
        raise BadArgument(f"{name} is not UTF-8. Save the file as UTF-8.")
    return value


def _list(name: str, value: object) -> list[object]:
    if not isinstance(value, list) or not value:
        raise BadArgument(f"{name} is {json.dumps(value)}. Write a list of one or more.")
    return value
