"""This module converts this package's errors to Airflow's exceptions."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.sdk import AirflowException, AirflowFailException


@contextlib.contextmanager
def failing_the_task() -> Iterator[None]:
    """Re-raise our errors as Airflow's. A bad argument fails the task without a retry."""
    try:
        yield
    except BadArgument as error:
        raise AirflowFailException(str(error)) from None
    except SkyNomadError as error:
        raise AirflowException(str(error)) from None
