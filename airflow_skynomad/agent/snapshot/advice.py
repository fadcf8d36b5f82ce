"""Words the warnings about how a job is being saved, and spaces out the pauses for snapshots."""

from __future__ import annotations

from airflow_skynomad.agent.snapshot.commits import Commits
from airflow_skynomad.agent.snapshot.history import QUIET_SECONDS
from airflow_skynomad.agent.snapshot.instants import MAX_WAIT_SECONDS, Ready
from airflow_skynomad.agent.snapshot.tracker import Tracker

_UNNOTICED_SECONDS = 0.1
_LONG_PAUSE_SECONDS = 4.0
_UNCOMMITTED_SECONDS = 600.0
_WAIT = "read $SKYNOMAD_COMMIT_PIPE after each save, which returns once the save is safe"


def rest_after(paused_seconds: float) -> float:
    """Return how many seconds to wait for the next snapshot, after one that paused the job.

    Pauses get 2% of the job's time, or up to 10% where snapshots would be over a minute apart.
    """
    if paused_seconds < _UNNOTICED_SECONDS:
        return 0.0
    return min(50 * paused_seconds, max(QUIET_SECONDS, 10 * paused_seconds))


def about_pause(copying_seconds: float) -> str | None:
    """Return a warning if copying its files kept the job paused for long, else None."""
    if copying_seconds < _LONG_PAUSE_SECONDS:
        return None
    return (
        f"a snapshot pauses the job for over {_LONG_PAUSE_SECONDS:.0f} s, to copy large files that "
        "it keeps writing. Keep such files smaller, or on a file system with reflinks"
    )


def about_instant(ready: Ready, tracker: Tracker) -> str | None:
    """Return a warning if a snapshot may hold half a save, else None.

    Call this before `Tracker.taken()`.
    """
    doubt = None if ready.unfinished else ready.doubt
    version = tracker.history.files.get(doubt.path) if doubt else None
    has_database = any(
        each.is_stream and each.appends < each.changes for each in tracker.changed_files().values()
    )
    if not version or version.is_log or version.previous_at is None or has_database:
        return None
    return (
        f"the job has rewritten its files in place for {MAX_WAIT_SECONDS:.0f} s without a pause "
        "that we could see, so a snapshot may hold half a save. It needs the commit file: touch "
        f"$SKYNOMAD_COMMIT_FILE, or {_WAIT}"
    )


def about_commits(commits: Commits, tracker: Tracker) -> str | None:
    """Return a warning if the job's commits keep being missed or have stopped, else None."""
    now = tracker.history.scan.at
    if now - commits.missed_since >= QUIET_SECONDS:
        return f"the job changes its files too soon after each commit for them to be saved: {_WAIT}"
    if commits.are_used and now - tracker.unsaved_since >= _UNCOMMITTED_SECONDS:
        return (
            f"changes have gone unsaved for over {_UNCOMMITTED_SECONDS / 60:.0f} minutes. Touch "
            "$SKYNOMAD_COMMIT_FILE after each save"
        )
    return None
