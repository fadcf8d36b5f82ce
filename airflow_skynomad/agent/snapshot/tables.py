"""Finds *tables*: files such as `history.csv`, which are named like logs but written whole."""

from __future__ import annotations

from collections.abc import Collection

from airflow_skynomad.agent import names
from airflow_skynomad.agent.snapshot.history import QUIET_SECONDS, History
from airflow_skynomad.checkpoints.tree import Tree


class Tables:
    """Tells which of the job's log-like files are tables, and how long one has been open.

    The wait for them is timed apart, since a job may rewrite one all the time between its saves.
    """

    def __init__(self, history: History, counts_outputs: bool) -> None:
        self._history, self._counts_outputs = history, counts_outputs
        self.open_since: float | None = None
        """Since this time, every scan has found a file like `history.csv` open. Else None."""

    def observe(self) -> None:
        """Take in the last scan. Call this after `History.observe()`."""
        scan = self._history.scan
        self.open_since = (self.open_since or scan.at) if self.recent(scan.writing) else None

    def recent(self, paths: Collection[str]) -> list[str]:
        """Return those of `paths` that are like `history.csv`, and were begun within a minute."""
        files, now = self._history.files, self._history.scan.at
        return [
            path
            for path in paths
            if (version := files.get(path))
            and version.may_be_table
            and now - version.began_at < QUIET_SECONDS
            and (
                (self._counts_outputs and names.is_output(path))
                or (version.is_overwrite and names.may_be_state(path))
            )
        ]

    def are_unsaved(self, saved: Tree) -> bool:
        """Return whether a recent file like `history.csv` differs from its copy in `saved`."""
        files = self._history.files
        return any(saved.get(path) != files[path].node for path in self.recent(files))

    def finished_outputs(self, saved: Tree) -> set[str]:
        """Return the outputs like `rows.csv` finished since `saved`, if outputs count as work."""
        files = self._history.files.items() if self._counts_outputs else ()
        return {
            path
            for path, v in files
            if saved.get(path) != v.node and v.may_be_table and names.is_output(path)
            if not (v.is_open or v.is_overwrite)
        }
