"""A connection's clients, kept so that no call to a cloud has to wait for Airflow."""

from __future__ import annotations

import concurrent.futures
import logging
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

from airflow_skynomad import lanes
from airflow_skynomad.clouds.calls import ERROR_SECONDS
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.version_compat import has_teams

T = TypeVar("T")

REREAD_SECONDS = 120.0
"""How long a change to a connection, such as a new key, takes to reach running jobs."""
GRACE_SECONDS = 900.0
"""Airflow 3 calls a connection missing when it cannot read it. That must fail no job, and must
not keep us from ending a machine. One that was deleted on purpose stops working after this."""

log = logging.getLogger(__name__)


def team_advice() -> str:
    """For the end of an error about a connection or a Variable that a triggerer may not see."""
    if not has_teams():
        return ""
    return (
        " Airflow gives a trigger none of a team's own connections and Variables: make it global, "
        "or set it in the environment of the team's workers and triggerers."
    )


class CachedClients(Generic[T]):
    """`read` raises a `SkyNomadError` that `may_pass` for a connection that seems to be missing,
    any other `SkyNomadError` for one that is of no use, and anything else in an outage."""

    def __init__(self, conn_id: str, read: Callable[[], T]) -> None:
        self._conn_id, self._read = conn_id, read
        self._lock = threading.Lock()
        self._reading: Future[None] | None = None
        self._asked_at = self._read_at = 0.0
        self._clients: T | None = None
        self._error: Exception | None = None

    def wait(self, afresh: bool = False) -> T:
        """As `get`, but waits for Airflow if there are no clients, or a little for newer ones."""
        reading = self._refresh(afresh)
        if self._clients is None or afresh:
            seconds = ERROR_SECONDS if self._clients else lanes.CREDENTIALS.patience_seconds
            concurrent.futures.wait([reading], seconds)
        return self._answer()

    def get(self) -> T:
        """In a trigger it never waits: old clients serve while new ones are being read."""
        self._refresh()
        return self._answer()

    def _refresh(self, afresh: bool = False) -> Future[None]:
        with self._lock:
            seconds = min(REREAD_SECONDS, ERROR_SECONDS if self._error or afresh else math.inf)
            is_due = time.monotonic() - self._asked_at >= seconds
            if self._reading is None or (self._reading.done() and is_due):
                self._asked_at = time.monotonic()
                self._reading = lanes.start(lanes.CREDENTIALS, self._read_now)
            return self._reading

    def _read_now(self) -> None:
        try:
            self._clients, self._error = self._read(), None
            self._read_at = time.monotonic()
        except Exception as error:
            is_new, self._error = self._error is None, error
            is_past_grace = time.monotonic() - self._read_at >= GRACE_SECONDS
            if isinstance(error, SkyNomadError) and (is_past_grace or not error.may_pass):
                self._clients = None
            elif self._clients and is_new:
                log.warning("Could not read the connection %r again: %s", self._conn_id, error)

    def _answer(self) -> T:
        clients, error = self._clients, self._error
        if clients is not None:
            return clients
        if isinstance(error, SkyNomadError):
            raise error.with_traceback(None)
        why = error or "Airflow has not answered."
        raise lanes.NoAnswer(f"The connection {self._conn_id!r} cannot be read: {why}") from error
