"""Chooses snapshots for a job that marks its own saves by touching the commit file.

The agent sees a commit a moment late, when the job may have begun its next save. Files that were
begun since are left out. If a file that belongs to the commit has changed, the commit is *missed*.
This module does no I/O and reads no clock.
"""

from __future__ import annotations

import math

from airflow_skynomad.agent import names
from airflow_skynomad.agent.snapshot import doubts
from airflow_skynomad.agent.snapshot.doubts import Doubt
from airflow_skynomad.agent.snapshot.history import QUIET_SECONDS, Files
from airflow_skynomad.agent.snapshot.instants import Ending, Ready
from airflow_skynomad.agent.snapshot.tracker import Tracker
from airflow_skynomad.checkpoints.tree import Tree


class Commits:
    """Follows the job's commits, and works out which files each one holds."""

    def __init__(self, tracker: Tracker, are_used: bool) -> None:
        self._tracker, self._history = tracker, tracker.history
        self.are_used = are_used
        """The job has committed, on this machine or an earlier one."""
        self.missed_since = math.inf
        """When a commit was first missed since the last snapshot. It is infinite if none was."""
        self.waiting: Tree | None = None
        """The files of the last commit, until a snapshot takes them or the commit is missed."""
        self._unfinished: tuple[str, ...] = ()
        """The files that the last commit leaves out, since they were half written at the time."""
        self.seen_ns = tracker.history.scan.commit_ns

    def observe(self) -> None:
        """Look for a new commit in the last scan. Call this after `Tracker.observe()`."""
        scan, files = self._history.scan, self._history.files
        self.are_used |= scan.commit_ns is not None
        if scan.commit_ns is None or scan.commit_ns == self.seen_ns:
            return
        commit_ns = self.seen_ns = scan.commit_ns
        later = self._written_after(commit_ns)
        # A renamed file keeps its time, so the next save may have begun by moving the last.
        lost = doubts.about_deletions(self._tracker, later)
        if later and (any(self._was_committed(p, commit_ns) for p in later) or any(lost)):
            return self.miss()
        self._unfinished = tuple(sorted(p for p in later if files[p].began_at < commit_ns / 1e9))
        kept = files.keys() - later
        directories = (d for each in doubts.series_in(scan.tree).values() for d in each.values())
        later.update(*(directory for directory in directories if kept.isdisjoint(directory)))
        self.waiting = {path: node for path, node in scan.tree.items() if path not in later}

    def miss(self) -> None:
        """Give up on the last commit, because its files changed before they were set aside."""
        self.waiting = None
        self.missed_since = min(self.missed_since, self._history.scan.at)

    def taken(self) -> None:
        """Record that a snapshot has been taken."""
        self.waiting, self.missed_since = None, math.inf

    def choose(self, ending: Ending | None) -> Ready | Doubt:
        """Return what a snapshot should hold, or why it must wait for the job's next commit."""
        if self.waiting is not None:
            return self._ready(self.waiting)
        scan, changed = self._history.scan, self._tracker.changed_files()
        deleted = [path for path in self._tracker.deleted_at if not names.is_log(path)]
        if not (changed or deleted):
            return Ready(scan.tree, None)
        doubt = Doubt(min([*changed, *deleted]), "has changed since the last commit", math.inf)
        # A database that is written again straight after every commit would never be saved.
        is_overdue = scan.at - self.missed_since >= (0 if ending else QUIET_SECONDS)
        if is_overdue and self._has_only_database_changes(changed, ending):
            return Ready(scan.tree, scan.at, doubt)
        return doubt

    def _ready(self, tree: Tree) -> Ready:
        files = self._history.files
        logs = frozenset(path for path in tree.keys() & files.keys() if files[path].is_log)
        new = tree.items() - self._tracker.saved.items()
        is_work = any(not (node.is_directory or path in logs) for path, node in new)
        # A job that makes no saves is committing its outputs, or a record that it appends to.
        is_work |= all(
            v.is_log or (names.is_document(path) and v.previous_at is None)
            for path, v in files.items()
        )
        saved_at = min(self._history.scan.at, (self.seen_ns or 0) / 1e9) if is_work else None
        doubt = next((Doubt(path, "is unfinished", math.inf) for path in self._unfinished), None)
        return Ready(tree, saved_at, doubt, is_commit=True, logs=logs, unfinished=self._unfinished)

    def _written_after(self, commit_ns: int) -> set[str]:
        writing = self._history.scan.writing
        return {
            path
            for path, version in self._tracker.changed_files().items()
            if version.node.mtime_ns > commit_ns
            # File times are coarse: the next save may have begun in the same tick.
            or (version.node.mtime_ns == commit_ns and path in writing and version.is_short)
        }

    def _has_only_database_changes(self, changed: Files, ending: Ending | None) -> bool:
        """Return whether a database has changed, and no other saved file has since the commit."""
        may_be_temporary = self._history.temporaries.may_be_temporary
        databases = {
            path
            for path, v in changed.items()
            if (v.is_stream or v.is_written_slowly)
            and (not may_be_temporary(path) or (v.is_in_use and (v.is_stream or ending)))
        }
        others = (changed.keys() - databases) & self._tracker.saved.keys()
        commit_ns = self.seen_ns or 0
        return bool(databases) and all(changed[p].node.mtime_ns <= commit_ns for p in others)

    def _was_committed(self, path: str, commit_ns: int) -> bool:
        """Return whether a file that has changed since the commit held a part of that commit."""
        version = self._history.files[path]
        has_fixed_name = version.role == path
        existed = version.began_at < commit_ns / 1e9
        is_old = existed and (has_fixed_name or version.is_written_slowly)
        is_rewrite = version.previous_at is not None and bool(version.series or has_fixed_name)
        is_stream = version.is_stream
        if self._history.temporaries.may_be_temporary(path):
            # It belongs to the next save if it is still being written, or follows a renamed file.
            is_old &= version.is_in_use or not version.is_open
            is_rewrite &= version.is_overwrite
            is_stream &= version.is_in_use
        return path in self._tracker.saved or is_old or is_rewrite or is_stream
