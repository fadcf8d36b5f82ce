"""This module reads the `[skynomad]` settings that give the operator's arguments their defaults."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import NamedTuple

from airflow_skynomad.policy.registry import DEFAULT_POLICY
from airflow_skynomad.work_error import DEFAULT_WORK_ERROR


class Setting(NamedTuple):
    """A setting is one option of Airflow's `[skynomad]` section, with its default and help text."""

    default: str
    example: str
    meaning: str


SETTINGS = {
    "policy": Setting(DEFAULT_POLICY, "paper", "The policy that chooses machines."),
    "poll_interval": Setting("30s", "1m", "How often a job is looked at."),
    "probe_interval": Setting("2h", "1h", "How often other zones are tested for spot capacity."),
    "cold_start": Setting("6m", "10m", "A first estimate of the time from launch to command."),
    "work_error": Setting(
        f"{DEFAULT_WORK_ERROR}", "0.3", "How much longer than ``work`` a job may take."
    ),
    "margin": Setting("", "30m", "Time kept before the deadline for downstream tasks."),
    "if_late": Setting("run", "fail", "When the deadline cannot be met: ``run`` or ``fail``."),
    "max_cost_usd": Setting("", "500", "Stops a job before it has cost more, over all its tries."),
}


def is_airflow_set_up() -> bool:
    """Return whether Airflow has a configuration here. Importing Airflow would create one."""
    home = Path(os.environ.get("AIRFLOW_HOME", "~/airflow")).expanduser()
    prefixes = ("AIRFLOW__SKYNOMAD__", "AIRFLOW__DATABASE__", "AIRFLOW_CONFIG")
    has_variables = any(name.startswith(prefixes) for name in os.environ)
    has_home = any((home / name).exists() for name in ("airflow.cfg", "airflow.db", "dags"))
    return "airflow" in sys.modules or has_variables or has_home


def is_unset(name: str) -> bool:
    """Return whether a setting still has its built-in default."""
    return configured(name) == (SETTINGS[name].default or None)


def configured(name: str) -> str | None:
    """Return a setting's configured value, or else its default, or None if it has neither."""
    if not is_airflow_set_up():
        return SETTINGS[name].default or None
    # Airflow imports this module while it is still loading its configuration.
    from airflow_skynomad.sdk import conf

    return str(conf.get("skynomad", name, fallback="")).strip() or SETTINGS[name].default or None


def declared_options() -> dict[str, dict[str, str]]:
    """Return the settings in the form that Airflow's provider info expects."""
    return {
        name: {
            "description": f"{setting.meaning} A task's own ``{name}`` takes precedence.",
            "version_added": "0.1.0",
            "type": "string",
            "example": setting.example,
            "default": setting.default,
        }
        for name, setting in SETTINGS.items()
    }
