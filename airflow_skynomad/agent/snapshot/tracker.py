"""Tracks how the checkpoint directory differs from the last snapshot. It does no I/O."""

from __future__ import annotations

import math
from collections import Counter

from airflow_skynomad.agent.snapshot.history import QUIET_SECONDS, Files, History
from airflow_skynomad.agent.snapshot.scans import Scan
from airflow_skynomad.agent.snapshot.tables import Tables
from airflow_skynomad.checkpoints.tree import Tree


class Tracker:
    """Remembers what is unsaved, since when, and which files were open when we sent a signal."""

    def __init__(self, restored: Scan, is_clean: bool = True, counts_outputs: bool = False) -> None:
        """Start from the restored files. With `counts_outputs`, finished tables count as work."""
        self.history = History(restored, is_clean)
        self.tables = Tables(self.history, counts_outputs)
        self.saved = restored.tree
        """The tree of the last snapshot that was taken."""
        self.unsaved_since = math.inf
        """When the oldest unsaved change was first seen. It is infinite if there is none."""
        self.deleted_at: dict[str, float] = {}
        """When each path of the last snapshot that has since gone was first missed."""
        self.signal: Scan | None = None
        """The directory as it was when we first signalled the job. None until then."""
        self.open_at_signal: Tree = {}
        """The files that were open for writing at any of our signals, as they were then."""
        self.written_last = Counter[str]()
        """How many times each file has been found to be the last one written in a rapid save."""
        self._changed_at = 0.0
        self._wait_before_snapshot = self.unsaved_since, self.history.rewrites

    def observe(self, scan: Scan) -> None:
        """Take in a new scan of the directory."""
        self.history.observe(scan)
        self.tables.observe()
        gone = [p for p in self.saved.keys() - scan.tree.keys() if not self.history.was_stream(p)]
        self.deleted_at = {path: self.deleted_at.get(path, scan.at) for path in gone}
        has_saves = not all(version.is_stream for version in self.changed_files().values())
        if self.deleted_at or has_saves or self._has_new_directory_logs():
            self.unsaved_since, self._changed_at = min(self.unsaved_since, scan.at), scan.at
        elif scan.at - self._changed_at >= QUIET_SECONDS:
            self.unsaved_since = math.inf

    def signalled(self, frozen: Scan) -> None:
        """Record the state that the directory was in when we sent the job a signal."""
        self.signal = self.signal or frozen
        self.open_at_signal |= {p: frozen.tree[p] for p in frozen.writing & frozen.tree.keys()}

    def taken(self, tree: Tree) -> None:
        """Record that a snapshot of `tree` has been taken."""
        self._wait_before_snapshot = self.unsaved_since, self.history.rewrites
        changed, now = self.changed_files(), self.history.scan.at
        had_changes = changed or self.deleted_at or self._has_new_directory_logs()
        self.saved, self.deleted_at = tree, {}
        at_rest = (p for p, v in changed.items() if now - v.at >= QUIET_SECONDS and not v.is_open)
        self.history.temporaries.mark_permanent(tree.keys() & at_rest)
        for path in changed.keys() & tree.keys() & self.history.scan.writing:
            # The version that it overwrote can no longer be saved, so it may now become a stream.
            changed[path].previous_size, changed[path].is_rewrite = 0, False
        if had_changes:
            self.restart_wait(min((v.at for v in self.changed_files().values()), default=math.inf))

    def lost(self, published: Tree) -> None:
        """Go back to the last published tree, because the upload of a later snapshot failed."""
        self.saved, self.deleted_at = published, {}
        self.unsaved_since, self.history.rewrites = self._wait_before_snapshot

    def restart_wait(self, at: float) -> None:
        """Count the wait for the next snapshot from `at`."""
        self.unsaved_since, self.history.rewrites = at, Counter()

    def changed_files(self) -> Files:
        """Return the files that differ from the last snapshot, apart from logs."""
        files = self.history.files.items()
        return {p: v for p, v in files if not v.is_log and self.saved.get(p) != v.node}

    def may_have_unsaved_state(self) -> bool:
        """Return whether more has changed since the last snapshot than logs that only grow."""
        has_tables = self.tables.are_unsaved(self.saved) or self._has_new_directory_logs()
        return has_tables or bool(self.changed_files())

    def was_open_at_signal(self, path: str) -> bool:
        """Return whether the file now at `path` was open for writing when we sent a signal."""
        node = self.open_at_signal.get(path)
        return node is not None and node.inode == self.history.files[path].node.inode

    def _has_new_directory_logs(self) -> bool:
        # A new checkpoint directory is waited for even if it holds only logs, so the wait must run.
        versions = self.history.files.values()
        return any(v.is_log and v.series and v.series.path not in self.saved for v in versions)
