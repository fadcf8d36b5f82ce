"""This module decides what a new try of a task inherits from the one before."""

from __future__ import annotations

from enum import Enum, auto

from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.scheduler.job import JobSpec, Result, Try, account_key
from airflow_skynomad.scheduler.state.journal import Journal


class Start(Enum):
    """This says whether a new try starts afresh, is a retry, or follows the task being cleared."""

    AFRESH = auto()
    RETRY = auto()
    """A retry keeps the checkpoint, the deadline and any machine."""
    CLEARED = auto()
    """A cleared task keeps the checkpoint, but gets new code and a new deadline."""


def how_to_start(earlier: Journal | None, attempt: Try, spec: JobSpec | None = None) -> Start:
    """Return whether a new try starts afresh, is a retry, or resumes a task that was cleared."""
    if spec and spec.shard and earlier and earlier.spec.shard != spec.shard:
        return Start.AFRESH  # The shard has other files to do now.
    # Try numbers rise within a run, so one that has not risen belongs to a re-created run.
    if earlier is None or attempt.number <= earlier.attempt.number:
        return Start.AFRESH
    if attempt.max_tries == earlier.attempt.max_tries:
        return Start.RETRY
    if spec and spec.resume_from not in (None, earlier.seed and earlier.seed.source):
        return Start.AFRESH  # Its checkpoints came from a different `resume_from`.
    is_over = has_succeeded(earlier) and not earlier.resumes_after_success
    return Start.AFRESH if is_over else Start.CLEARED


def check_accounts(earlier: Journal, spec: JobSpec) -> None:
    """Raise if a connection no longer leads to the account with the job's data or machine."""
    regions = [each.region for each in earlier.saved] + [each.region for each in earlier.launches]
    for region in regions + ([earlier.results.region] if earlier.results else []):
        key = account_key(region)
        before, now = earlier.spec.accounts.get(key), spec.accounts.get(key)
        if before and before != now and not is_spent(earlier):
            raise SkyNomadError(
                f"An earlier try left this job in {region.cloud} {before}, but the connection "
                f"{region.account!r} now leads to {now or 'no account'}, so nothing is "
                f"touched. Point it at {before} again until this run has finished."
            )


def is_spent(journal: Journal) -> bool:
    """Return whether the job has succeeded and its checkpoint is no longer needed."""
    return has_succeeded(journal) and not journal.keeps_checkpoint


def has_succeeded(journal: Journal) -> bool:
    return journal.verdict is not None and journal.verdict.result is Result.SUCCEEDED
