"""This module imports Airflow's names from wherever the installed release keeps them.

The common compat provider has such a table, but its older releases lack some of these names. A
managed Airflow pins that provider, so we cannot require a newer one.
"""

from __future__ import annotations

import contextlib
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from airflow.sdk import (
        DAG,
        Asset,
        BaseHook,
        BaseOperator,
        BaseOperatorLink,
        Context,
        TaskGroup,
        Variable,
        XComArg,
        task,
    )
    from airflow.sdk.bases.decorator import DecoratedOperator, TaskDecorator, task_decorator_factory
    from airflow.sdk.configuration import conf
    from airflow.sdk.exceptions import (
        AirflowException,
        AirflowFailException,
        AirflowNotFoundException,
        AirflowSkipException,
    )
    from airflow.sdk.execution_time.xcom import XCom
    from airflow.sdk.observability.stats import Stats
    from airflow.sdk.plugins_manager import AirflowPlugin
    from airflow.sdk.types import TaskInstanceKey

__all__ = [
    "DAG",
    "AirflowException",
    "AirflowFailException",
    "AirflowNotFoundException",
    "AirflowPlugin",
    "AirflowSkipException",
    "Asset",
    "BaseHook",
    "BaseOperator",
    "BaseOperatorLink",
    "Context",
    "DecoratedOperator",
    "Stats",
    "TaskDecorator",
    "TaskGroup",
    "TaskInstanceKey",
    "Variable",
    "XCom",
    "XComArg",
    "conf",
    "task",
    "task_decorator_factory",
]

_EXCEPTIONS = ("sdk.exceptions", "exceptions")
_DECORATORS = ("sdk.bases.decorator", "decorators.base")
# Each name's modules are listed newest first.
_HOMES = {
    "DAG": ("sdk", "models.dag"),
    "AirflowException": _EXCEPTIONS,
    "AirflowFailException": _EXCEPTIONS,
    "AirflowNotFoundException": _EXCEPTIONS,
    "AirflowPlugin": ("sdk.plugins_manager", "plugins_manager"),
    "AirflowSkipException": _EXCEPTIONS,
    "Asset": ("sdk", "datasets:Dataset"),
    "BaseHook": ("sdk", "hooks.base"),
    "BaseOperator": ("sdk", "models.baseoperator"),
    "BaseOperatorLink": ("sdk", "models.baseoperatorlink"),
    "Context": ("sdk", "utils.context"),
    "DecoratedOperator": _DECORATORS,
    "Stats": ("sdk.observability.stats", "stats"),
    "TaskDecorator": _DECORATORS,
    "TaskGroup": ("sdk", "utils.task_group"),
    "TaskInstanceKey": ("sdk.types", "models.taskinstancekey"),
    "Variable": ("sdk", "models.variable"),
    "XCom": ("sdk.execution_time.xcom", "models.xcom"),
    "XComArg": ("sdk", "models.xcom_arg"),
    "conf": ("sdk.configuration", "configuration"),
    "task": ("sdk", "decorators"),
    "task_decorator_factory": _DECORATORS,
}


def __getattr__(name: str) -> Any:
    for home in _HOMES.get(name, ()):
        module, _, old_name = home.partition(":")
        with contextlib.suppress(ImportError, AttributeError):
            globals()[name] = getattr(import_module(f"airflow.{module}"), old_name or name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
