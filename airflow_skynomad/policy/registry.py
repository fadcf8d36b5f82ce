"""This module finds a policy by its built-in name or its import path."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from airflow_skynomad.errors import BadArgument, suggest

if TYPE_CHECKING:
    from airflow_skynomad.policy.model import Policy

DEFAULT_POLICY = "forecast"

_BUILT_IN = {
    "forecast": "airflow_skynomad.policy.forecast.policy:Forecast",
    "paper": "airflow_skynomad.policy.paper.policy:Paper",
    "up": "airflow_skynomad.policy.baselines.uniform:Uniform",
    "up-s": "airflow_skynomad.policy.baselines.uniform:UniformSwitching",
    "up-a": "airflow_skynomad.policy.baselines.uniform:UniformByAvailability",
    "up-ap": "airflow_skynomad.policy.baselines.uniform:UniformByAvailabilityAndPrice",
    "sagemaker-spot": "airflow_skynomad.policy.baselines.single_mode:SageMakerSpot",
    "spot-only": "airflow_skynomad.policy.baselines.single_mode:SpotOnly",
    "on-demand": "airflow_skynomad.policy.baselines.single_mode:OnDemand",
}
POLICY_NAMES = tuple(_BUILT_IN)
_EXAMPLE_PATH = "'my_pkg.policies:Mine'"


def check_policy_name(name: object, also: tuple[str, ...] = ()) -> str:
    """Return `name`, or raise `BadArgument` if it is neither a built-in name nor an import path.

    It imports no policy, because every DAG parse calls it. `also` lists further names to suggest.
    """
    if not isinstance(name, str):
        raise BadArgument(
            f"policy={name!r} must be text: a name such as 'paper', or an import path such as "
            f"{_EXAMPLE_PATH}."
        )
    if name in _BUILT_IN:
        return name
    if "." not in name and ":" not in name:
        raise BadArgument(
            f"policy={name!r} is unknown. {suggest(name, [*_BUILT_IN, *also])} "
            f"Or give an import path such as {_EXAMPLE_PATH}."
        )
    module, attribute = _split(name)
    if not all(part.isidentifier() for part in [*module.split("."), attribute]):
        raise BadArgument(f"policy={name!r} is not an import path such as {_EXAMPLE_PATH}.")
    return name


def load_policy(name: str) -> Policy:
    """Import and return the policy that has this built-in name or import path."""
    if check_policy_name(name) not in _BUILT_IN:
        from airflow_skynomad.policy.custom import import_policy

        return import_policy(name, *_split(name))
    module, factory = _split(_BUILT_IN[name])
    policy: Policy = getattr(import_module(module), factory)()
    return policy


def _split(path: str) -> tuple[str, str]:
    module, _, attribute = path.rpartition(":" if ":" in path else ".")
    return module, attribute
