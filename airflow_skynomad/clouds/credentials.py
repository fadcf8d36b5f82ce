"""This module caches a connection's SDK clients, so that cloud calls need not wait for Airflow."""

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
"""A connection is read again this often, so that changes such as a new key reach running jobs."""
GRACE_SECONDS = 900.0
"""Cached clients stay in use this long after their connection seems to have been deleted.

Airflow 3 reports a connection as missing whenever it cannot read it, which must not fail a job or
keep us from terminating a machine.
"""

log = logging.getLogger(__name__)


def team_advice() -> str:
    """Return advice to append to an error about a missing connection or Variable.

    It is empty unless Airflow has teams, whose own connections a trigger cannot see.
    """
    if not has_teams():
        return ""
    return (
        " Airflow gives a trigger none of a team's own connections and Variables: make it global, "
        "or set it in the environment of the team's workers and triggerers."
    )


class CachedClients(Generic[T]):
    """This cache holds one connection's SDK clients, and refreshes them in the background.

    `read` must raise a `SkyNomadError` with `may_pass` if the connection seems to be missing, any
    other `SkyNomadError` if it is unusable, and any other exception in an outage.
    """

    def __init__(self, conn_id: str, read: Callable[[], T]) -> None:
        self._conn_id, self._read = conn_id, read
        self._lock = threading.Lock()
        self._reading: Future[None] | None = None
        self._asked_at = self._read_at = 0.0
        self._clients: T | None = None
        self._error: Exception | None = None

    def wait(self, afresh: bool = False) -> T:
        """Return the clients, waiting if there are none. With `afresh`, wait for newer ones."""
        reading = self._refresh(afresh)
        if self._clients is None or afresh:
            seconds = ERROR_SECONDS if self._clients else lanes.CREDENTIALS.patience_seconds
            concurrent.futures.wait([reading], seconds)
        return self._answer()

    def get(self) -> T:
        """Return the cached clients. In a trigger this never waits, even while a refresh runs."""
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
