"""Policies by name. Checking a name imports no policy, since every DAG parse does it."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from airflow_skynomad.errors import BadArgument, suggest

if TYPE_CHECKING:
    from airflow_skynomad.policy.model import Policy

DEFAULT_POLICY = "forecast"

_BUILT_IN = {
    "forecast": "airflow_skynomad.policy.forecast:Forecast",
    "paper": "airflow_skynomad.policy.paper:Paper",
}


def check_policy_name(name: object, also: tuple[str, ...] = ()) -> str:
    if not isinstance(name, str) or name not in _BUILT_IN:
        raise BadArgument(f"policy={name!r} is unknown. {suggest(str(name), [*_BUILT_IN, *also])}")
    return name


def load_policy(name: str) -> Policy:
    module, _, factory = _BUILT_IN[check_policy_name(name)].partition(":")
    policy: Policy = getattr(import_module(module), factory)()
    return policy
