"""This module runs `on_deadline_at_risk` on a worker, where a faulty one cannot harm the job."""

from __future__ import annotations

import contextvars
import copy
import logging
import threading
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any

from airflow_skynomad.errors import BadArgument

Callback = Callable[[Any], object]

PATIENCE = timedelta(seconds=60)
"""The callbacks get this long in total, because nothing supervises the job while they run."""

log = logging.getLogger(__name__)


def read_callbacks(value: Any) -> list[Callback]:
    """Return `on_deadline_at_risk` as a list of callables, or raise `BadArgument`."""
    callbacks = list(value) if isinstance(value, list | tuple) else [] if value is None else [value]
    if not all(map(callable, callbacks)):
        raise BadArgument(
            f"on_deadline_at_risk={value!r} cannot be called. Give a function that takes the "
            "task's context, a notifier, or a list of them."
        )
    return callbacks


def call_at_risk(
    callbacks: list[Callback], context: Any, risk: dict[str, Any], time_left: timedelta | None
) -> None:
    """Call each callback with the task's context and the reason that the deadline is at risk.

    Each runs in its own thread, so one that hangs uses only its share of the time. They run one
    after another, because before Airflow 3.2 concurrent connection look-ups get each other's
    answers.
    """
    log.warning("%s. Calling on_deadline_at_risk.", risk["reason"])
    patience = min(PATIENCE, time_left or PATIENCE).total_seconds()
    give_up_at = time.monotonic() + patience
    for number, callback in enumerate(callbacks):
        told = copy.copy(context)
        told["reason"], told["deadline_risk"] = risk["reason"], dict(risk)
        arguments = (_call, callback, told)
        run = contextvars.copy_context().run
        thread = threading.Thread(target=run, args=arguments, daemon=True)
        share = max(0.0, give_up_at - time.monotonic()) / (len(callbacks) - number)
        thread.start()
        thread.join(share)
        if thread.is_alive():
            log.error("on_deadline_at_risk: gave up on %r after %.0f s", callback, share)


def _call(callback: Callback, context: Any) -> None:
    try:
        callback(context)
    except BaseException:  # Some of Airflow's own exceptions do not derive from `Exception`.
        log.exception("on_deadline_at_risk: %r failed. The job goes on.", callback)
