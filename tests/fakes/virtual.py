"""The virtual clock, for single tests among others that need the real one."""

import functools

from airflow_skynomad.simulation.clock import run_virtually


def virtually(test):
    """Runs a coroutine test on the virtual clock."""

    @functools.wraps(test)
    def run(*arguments, **fixtures):
        run_virtually(test(*arguments, **fixtures))

    return run
