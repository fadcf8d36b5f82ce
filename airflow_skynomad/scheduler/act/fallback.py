"""This module tries an older checkpoint when a resumed job fails before its first save."""

from __future__ import annotations

from airflow_skynomad.agent.protocol import Status
from airflow_skynomad.checkpoints.head import Checkpoint, Head
from airflow_skynomad.durations import format_duration
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.report import task_log
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.scheduler.state.launch import Launch
from airflow_skynomad.scheduler.state.speeds import work_in


def fall_back_or_fail(state: JobState, launch: Launch, status: Status, head: Head) -> None:
    """After a failed setup or command, try an older checkpoint once, or else fail the job."""
    journal, failure = state.journal, task_log.failure(launch, status)
    # A shard's command never sees the snapshot, so that cannot be why it failed.
    has_command_run = status.started_at is not None and not state.spec.shard
    if has_command_run and launch.is_fallback:
        journal.is_falling_back, journal.has_fallen_back_in_vain = False, True
        if not launch.has_saved(head):
            task_log.log.warning(
                "That try failed before saving too, so the newest checkpoint is not to blame. "
                "A retry resumes from it."
            )
    elif has_command_run and launch.restore and not launch.has_saved(head):
        is_tried = journal.is_falling_back or journal.has_fallen_back_in_vain
        journal.is_falling_back = not (is_tried or journal.verdict)
        if journal.resumable[:1] != journal.saved[:1]:
            return _announce(state, failure)
        journal.is_falling_back = False
    journal.exit_code = status.exit_code
    return state.conclude(Result.FAILED, failure)


def drop_damaged(journal: Journal, checkpoint: Checkpoint | None, why: str) -> None:
    """Remove a damaged checkpoint from the journal, and log what the job will use instead."""
    is_newest = not journal.saved or journal.saved[0].checkpoint == checkpoint
    journal.saved = [saved for saved in journal.saved if saved.checkpoint != checkpoint]
    if not journal.resumable:
        then = "No other is left: starting over" + " from resume_from" * bool(journal.seed)
    else:
        then = "Falling back to the one before" if is_newest else "Trying another"
    which = "newest" if is_newest else "older"
    task_log.log.warning("The %s checkpoint is damaged (%s). %s.", which, why, then)


def _announce(state: JobState, failure: str) -> None:
    then = "There is no older one, so trying once from the start"
    for older in state.journal.resumable[:1]:
        work = format_duration(work_in(state.journal, older.checkpoint))
        then = f"Trying once from an older snapshot, with {work} of work"
    task_log.log.warning(
        "The resumed job failed before its first save, so its snapshot may be bad. %s. %s",
        then,
        failure,
    )
