"""This module warns the user of work that a preemption or a move would lose."""

from __future__ import annotations

import math
import posixpath

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.durations import format_duration
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.launch import Launch
from airflow_skynomad.scheduler.state.progress import Progress
from airflow_skynomad.scheduler.state.saves import save_interval_seconds

UNSAVED_HOURS = 0.5
UNSAVED_SHARE = 0.25
"""A warning is logged once `UNSAVED_HOURS`, or this share of the job's work, is unsaved."""
EARLY_WARNING_FACTOR = 3
"""The warning is this many times sooner if a job never saved but writes in another folder."""
MISSED_SAVES = 3
"""A job that has saved before gets the warning only after this many of its usual intervals."""
LATE_FIRST_SAVE = 1.25
"""A first save is late only after this multiple of the job's expected save interval."""


def check_saving(state: JobState, notices: Notices, work: Progress) -> None:
    """Warn, with advice, if the running job has gone too long without a checkpoint."""
    launch = state.journal.current
    if launch is None or launch.status is None or launch.is_stalled:
        return
    folder = launch.status.stray_folder
    advice = _advice(folder)
    limit = min(UNSAVED_HOURS / state.span_hours(1.0), UNSAVED_SHARE * work.total_seconds)
    # A snapshot of logs alone holds no work.
    if work.saved_seconds:
        limit = max(limit, MISSED_SAVES * _usual_gap_seconds(state, launch))
        news = (
            f"The job has saved no checkpoint since {format_duration(work.saved_seconds)} into "
            "its work, so a preemption would take it back there."
        )
    else:
        limit /= EARLY_WARNING_FACTOR if folder else 1
        if (interval := save_interval_seconds(state.journal)) < work.total_seconds:
            limit = max(limit, LATE_FIRST_SAVE * interval)
        news = (
            "The job has saved no checkpoint yet, so a preemption would start it over. Enough time "
            "is kept for that, at the price of an earlier move to on-demand."
        )
        advice += f" {_advice_on_outputs(state.spec.program, folder)}"
    if state.spec.shard:
        advice = "Does it append each finished path to $SKYNOMAD_DONE_FILE, and flush that?"
    if work.done_seconds - work.saved_seconds > max(limit, state.timing.patience_seconds):
        notices.warn("unsaved", f"{news} {advice}")


def check_own_disk(state: JobState, notices: Notices, launch: Launch) -> None:
    """Warn if a job on `Local` relies on files that would not survive a move on a real cloud."""
    if launch.region.cloud != "local" or state.spec.program.image or launch.status is None:
        return
    if state.spec.shard:  # A shard does not resume from its own files.
        return
    if folder := launch.status.outside_folder:
        notices.warn(
            f"outside {folder}",
            f"The job seems to write in {folder}, outside its machine's folder. Local leaves those "
            "files on your disk, but on a cloud they would not survive a move. If the job needs "
            "them, name their folder in checkpoint_dir= or output_dir=.",
        )
    elif launch.ready_at is not None and any(each.ready_at for each in state.journal.past):
        # The agent misses a file that is written and closed between two of its scans.
        notices.once(
            "own disk",
            "Local's machines share your disk. On a cloud, only the checkpoint and output "
            "directories would survive a move.",
        )


def _usual_gap_seconds(state: JobState, launch: Launch) -> float:
    if state.journal.save_seconds is not None:  # It saves when we ask, which may be never.
        return launch.save_every_seconds or math.inf
    journal = state.journal
    return max(journal.saving.gaps_seconds, default=save_interval_seconds(journal))


def _advice_on_outputs(program: Program, stray_folder: str | None) -> str:
    if program.output_dir and program.output_dir == program.checkpoint_dir:
        return (
            "An output counts as saved work once it is finished. If the job only appends to one "
            "file, have it touch $SKYNOMAD_COMMIT_FILE after each item."
        )
    named = program.output_dir or (stray_folder if stray_folder != posixpath.curdir else None)
    folder = named or "outputs"
    return (
        "If it resumes by skipping the outputs that exist, set "
        f"checkpoint_dir={folder!r} and output_dir={folder!r} to have them counted as saved work."
        + ("" if named else " $SKYNOMAD_OUTPUT_DIR is then that folder.")
    )


def _advice(folder: str | None) -> str:
    if folder is None:
        return (
            "Does it write to $SKYNOMAD_CHECKPOINT_DIR? If it saves somewhere else, name that "
            "folder in checkpoint_dir=."
        )
    if folder == posixpath.curdir:
        return (
            "It seems to be writing straight into its workdir instead. Have it save in a folder, "
            "and name that in checkpoint_dir=."
        )
    return (
        f"It seems to be writing in {folder} instead. If that is where it saves, set "
        f"checkpoint_dir={folder!r}."
    )
