"""This module warns of a stalled job, replaces its machine, and fails it if it stalls again.

The agent times the stall, so time without a driver does not count.
"""

from __future__ import annotations

from airflow_skynomad.durations import format_duration
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.report.task_log import log
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.scheduler.state.launch import Ending, Launch
from airflow_skynomad.scheduler.state.progress import progress

STALL_SECONDS = 1800.0
LEAST_STALL_SECONDS = 60.0
"""The default stall time is at least this long, even when the market is played faster."""
STALL_WORK_FACTOR = 2.0
MAX_STALLS_IN_A_ROW = 3
_SIGNS = "no output, no file change and no progress"


def stall_seconds(state: JobState) -> float:
    """Return how long a job may show no progress before it counts as stalled."""
    usual = max(LEAST_STALL_SECONDS, STALL_SECONDS / state.timing.speedup)
    return min(usual, state.spec.stall_seconds or usual)


def check_for_stall(state: JobState, launch: Launch) -> None:
    """Warn if a launch's latest status shows a stall, and stop it if that has lasted too long."""
    status, timeline = launch.status, state.journal.timeline
    if status is None or launch.ending is not None:
        return
    quiet, timeout = status.quiet_seconds or 0.0, state.spec.stall_seconds
    if quiet < stall_seconds(state):
        if launch.is_stalled:
            launch.is_stalled = False
            timeline.end_stall(state.now() - quiet, has_recovered=True)
            log.info("The job in %s is no longer stalled", launch.zone.name)
        return
    if not launch.is_stalled:
        launch.is_stalled = True
        timeline.begin_stall(state.now() - quiet, launch.zone.name)
        log.warning(
            "The %s in %s seems stalled: %s for %s. %s",
            "setup" if status.started_at is None else "job",
            launch.zone.name,
            _SIGNS,
            format_duration(quiet),
            _outlook(state),
        )
    if state.spec.shard and status.started_at is not None:
        return  # Its agent ends the command, and goes on with the other files.
    if timeout is not None and quiet >= timeout:
        _replace(state, launch, f"stall_timeout={format_duration(timeout)} has passed")
    elif timeout is None and status.idle_seconds >= stall_seconds(state):
        stalled = state.journal.stalled_seconds + status.stalled_seconds
        if (
            progress(state.journal).done_seconds + stalled
            > STALL_WORK_FACTOR * state.spec.work_seconds
        ):
            _replace(state, launch, "the job is idle, and has run for over twice its `work`")


def count_stall(state: JobState, launch: Launch, has_saved: bool) -> None:
    """Add an ended launch's stall to the counts, and fail the job after too many in a row."""
    journal, status = state.journal, launch.status
    journal.stalled_seconds += status.stalled_seconds if status else 0.0
    if has_saved and not (status and status.saved_nothing_new):
        journal.stalls_in_a_row = 0
    if launch.is_stalled:
        journal.timeline.end_stall(launch.ended_at or state.now(), has_recovered=False)
    journal.stalls_in_a_row += launch.is_ended_for_stall
    if launch.is_ended_for_stall and journal.stalls_in_a_row >= MAX_STALLS_IN_A_ROW:
        state.conclude(
            Result.FAILED,
            f"The job stalled {journal.stalls_in_a_row} times with nothing new saved in between: "
            f"it showed {_SIGNS}, last in {launch.zone.name}. Look for what it waits for after "
            "its last lines in the log. If it is meant to be quiet for so long, have it print or "
            "write $SKYNOMAD_PROGRESS_FILE, or give it a longer stall_timeout.",
        )


def may_be_last_stall(journal: Journal) -> bool:
    """Return whether a stalled machine that is now stopping may be about to fail the task."""
    is_stopping = any(each.is_ended_for_stall and not each.is_sealed for each in journal.launches)
    return is_stopping and journal.stalls_in_a_row + 1 >= MAX_STALLS_IN_A_ROW


def _outlook(state: JobState) -> str:
    if state.spec.shard:
        return "A file on which the command stalls again and again is set aside."
    if timeout := state.spec.stall_seconds:
        return f"Its machine is replaced after {format_duration(timeout)} of that."
    return (
        "Its machine is replaced once it is also idle and has run for twice its `work`. "
        "Set stall_timeout= for that to happen sooner."
    )


def _replace(state: JobState, launch: Launch, why: str) -> None:
    log.warning("Stopping the stalled machine in %s: %s", launch.zone.name, why)
    launch.is_ended_for_stall = True
    state.stop(launch, Ending.LEFT)
