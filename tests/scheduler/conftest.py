import functools
import inspect
import logging

import pytest

from airflow_skynomad.simulation.clock import run_virtually


@pytest.fixture(autouse=True)
def _task_log_is_captured(caplog):
    caplog.set_level(logging.INFO, "airflow_skynomad")


@pytest.hookimpl(tryfirst=True)
def pytest_pycollect_makeitem(collector, name, obj):
    """Every coroutine test in this folder runs on the virtual clock."""
    if name.startswith("test_") and inspect.iscoroutinefunction(obj):

        @functools.wraps(obj)
        def test(*arguments, **fixtures):
            run_virtually(obj(*arguments, **fixtures))

        setattr(collector.obj, name, test)
        return list(collector._genfunctions(name, test))
    return None
