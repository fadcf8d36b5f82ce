"""Learns which of the files with temporary names really are temporary. It does no I/O.

`state.tmp` is renamed as soon as it is whole, but `temp.pt` may hold a model's temperature. Only
what the job does with such a file tells the two apart.
"""

from __future__ import annotations

from collections.abc import Iterable

from airflow_skynomad.agent import names
from airflow_skynomad.agent.snapshot.scans import Scan

_REST_SECONDS = 0.5
"""A job that is about to rename a file does not leave it closed for so long."""
_REWRITES = 4
"""A file is permanent once this many scans in a row find it closed and rewritten in place."""


class Temporaries:
    """Remembers which temporary-looking files the job keeps, and which it renames into place."""

    def __init__(self, start: Scan, is_clean: bool) -> None:
        self._restored = set(filter(names.is_temporary, start.tree))
        """The restored paths with temporary names that the job has not touched on this machine."""
        self._permanent = set(self._restored if is_clean else ())
        """The paths and name patterns that the job is known to keep its state in."""
        self._rested: dict[str, str] = {}
        """For each name pattern, the last path that the job wrote, closed and did not rename."""
        self._rewrites: dict[str, int] = {}
        """How many scans in a row have found each path closed and rewritten in place."""
        self._staging: set[str] = set()
        """The name patterns of the files and directories that the job has renamed into place."""

    def may_be_temporary(self, path: str) -> bool:
        """Return whether a file has a temporary name, and the job is not known to keep it."""
        return names.is_temporary(path) and self._permanent.isdisjoint((path, names.place_of(path)))

    def is_staged(self, path: str) -> bool:
        """Return whether a file is named like others that the job has renamed once whole."""
        return self.may_be_temporary(path) and _shape(path) in self._staging

    def mark_permanent(self, paths: Iterable[str]) -> None:
        """Treat these files and their later versions as the job's state, whatever their names."""
        self._permanent.update(map(names.place_of, filter(names.is_temporary, paths)))

    def observe(self, before: Scan, scan: Scan, changed: list[str]) -> set[str]:
        """Take in a scan, and return the temporary paths whose files it found renamed."""
        arrived = {scan.tree[path].inode: path for path in changed}
        renamed, rewrites = set(), {}
        for path in filter(names.is_temporary, before.tree):
            if (node := before.tree[path]).is_directory:
                continue
            is_closed = path not in before.writing and path not in scan.writing
            if scan.tree.get(path) == node:
                has_waited = scan.at - node.mtime_ns / 1e9 >= _REST_SECONDS
                if is_closed and has_waited and path not in self._restored:
                    self._rested[names.place_of(path)] = path
                continue
            self._restored.discard(path)
            if is_closed and path in scan.tree and scan.tree[path].inode == node.inode:
                rewrites[path] = self._rewrites.get(path, 0) + 1
            target = arrived.get(node.inode, path)
            if target == path:
                continue
            is_same, place = scan.tree[target] == node, names.place_of(path)
            # Unless it has the same node, it may be another file that was given the freed inode.
            if not names.is_temporary(target) and (is_same or self._rested.get(place) != path):
                renamed.add(path)
            if is_same:
                self._rested.pop(place, None)
            if is_same and path in renamed:
                self._note_staging(path, scan)
        temporary = filter(names.is_temporary, changed)
        self.mark_permanent(path for path in temporary if names.place_of(path) in self._rested)
        self.mark_permanent(path for path, count in rewrites.items() if count >= _REWRITES)
        self._rewrites = rewrites
        return renamed

    def _note_staging(self, path: str, scan: Scan) -> None:
        self._permanent -= {path, names.place_of(path)}
        # A directory that stays, such as `tmp/`, may hold other files for good.
        if names.temporary_part(path) not in scan.tree:
            self._staging.add(_shape(path))


def _shape(path: str) -> str:
    return names.shape_of(names.temporary_part(path))
