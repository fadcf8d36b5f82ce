"""What a new try of a task inherits from the one before."""

from __future__ import annotations

from enum import Enum, auto

from airflow_skynomad.scheduler.job import Result, Try
from airflow_skynomad.scheduler.journal import Journal


class Start(Enum):
    AFRESH = auto()
    RETRY = auto()
    """Keeps the checkpoint, the deadline and any machine."""
    CLEARED = auto()
    """Keeps the checkpoint. The code may have changed, and the deadline is worked out anew."""


def how_to_start(earlier: Journal | None, attempt: Try) -> Start:
    # Tries count up within a run, so one that does not belongs to a run that was made again.
    if earlier is None or attempt.number <= earlier.attempt.number:
        return Start.AFRESH
    if attempt.max_tries == earlier.attempt.max_tries:
        return Start.RETRY
    return Start.AFRESH if has_succeeded(earlier) else Start.CLEARED


def has_succeeded(journal: Journal) -> bool:
    return journal.verdict is not None and journal.verdict.result is Result.SUCCEEDED
