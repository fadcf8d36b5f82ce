"""Works out from successive scans how the job writes each of its files. It does no I/O.

A file is a *log* if its name or its slowly growing text says so. It is a *stream* if it is always
open or always growing, like a database. Any other file may be part of a save.

A file's *role* and *place* are its name without the step, as `names` defines them. They tie
`ckpt_600.pt` to `ckpt_500.pt`, so that a file can be compared with its previous version.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from airflow_skynomad.agent import names
from airflow_skynomad.agent.snapshot.scans import Scan
from airflow_skynomad.agent.snapshot.temporaries import Temporaries
from airflow_skynomad.checkpoints.tree import Node

QUIET_SECONDS = 60.0
"""A save is taken to be over after a pause this long. A file that is open this long is a stream."""
_SAVE_BYTES_PER_SECOND = 5e6
"""We take a file that grows more slowly than this for a running record, and not for a save."""


@dataclass(slots=True)
class Version:
    """What is known about a file since the job last created it or began to overwrite it."""

    node: Node
    role: str
    series: names.Series | None
    is_log: bool
    began_at: float
    at: float
    """When the file was last written."""
    previous_at: float | None = None
    """When the file's previous finished version was written, if there was one."""
    previous_size: int = 0
    is_repeat: bool = False
    """The job has written and closed an earlier version of the file on this machine."""
    is_rewrite: bool = False
    """The file was seen open and shorter than before, so it is being rewritten as a save."""
    is_stream: bool = False
    """The file is always open or always growing, as a database or a trajectory is."""
    is_open: bool = False
    is_overwrite: bool = False
    """The file took the place of another at the same path, which had not been renamed away."""
    is_reopened: bool = False
    """The file grew between two scans that both found it closed."""
    changes: int = 0
    """How many scans have found the file changed since it was begun."""
    appends: int = 0
    """How many of the file's changes only added to its end."""

    @property
    def is_short(self) -> bool:
        """Whether the file is so much smaller than its previous version that it looks partial."""
        return is_short(self.node.size, self.previous_size, self.appends > 0)

    @property
    def is_written_slowly(self) -> bool:
        """Whether the file is in its first version, and keeps changing too slowly to be a save."""
        is_slow = self.node.size < _SAVE_BYTES_PER_SECOND * (self.at - self.began_at)
        return is_slow and self.changes >= 2 and not self.is_repeat

    @property
    def is_in_use(self) -> bool:
        """Whether the file is updated in place or grows slowly, and so is usable while open."""
        return self.is_written_slowly or self.appends < self.changes

    @property
    def may_be_table(self) -> bool:
        """Whether the file is taken for a log, but may be written whole, as `history.csv` is."""
        return self.is_log and not self.is_reopened


Files = dict[str, Version]


def is_short(size: int, previous: int, was_growing: bool) -> bool:
    """Return whether a file is so much smaller than its previous version that it looks partial."""
    if size == 0 or was_growing:
        return size < previous
    return previous > 4096 and size < 0.9 * previous


class History:
    """Holds the current version of each file in the checkpoint directory, and the last scans."""

    def __init__(self, start: Scan, is_clean: bool) -> None:
        """Start from the restored files. `is_clean` says that they hold no half-finished save."""
        self.scan = self.previous_scan = Scan(0.0, {})
        self._started_at = start.at
        self.temporaries = Temporaries(start, is_clean)
        self.files: Files = {}
        self.latest: dict[str, Version] = {}
        """The newest version of each name pattern, even if its file has since been deleted."""
        self.rewrites: Counter[str] = Counter()
        """How many times the job has rewritten each name pattern while the snapshot has waited."""
        self.observe(start)
        self.rewrites.clear()

    def observe(self, scan: Scan) -> None:
        """Update each file's version from a new scan."""
        before = self.previous_scan = self.scan
        self.scan = scan
        self.files = {p: v for p, v in self.files.items() if p in scan.tree}
        changed = [p for p, n in scan.tree.items() if before.tree.get(p) != n]
        renamed = self.temporaries.observe(before, scan, changed)
        for path in sorted(changed, key=lambda path: scan.tree[path].mtime_ns):
            self._record_change(path, was_renamed=path in renamed)
        is_beside_open_file = sum(not names.is_log(path) for path in scan.writing) > 1
        for path in (scan.appended | scan.writing | before.writing) & self.files.keys():
            self._classify(path, is_beside_open_file)

    def was_stream(self, path: str) -> bool:
        """Return whether the last file at this path was always open or growing, even if deleted."""
        return (last := self.latest.get(names.place_of(path))) is not None and last.is_stream

    def _record_change(self, path: str, was_renamed: bool) -> None:
        """Extend a changed file's version if the same write goes on, or else begin a new one."""
        scan, node, old = self.scan, self.scan.tree[path], self.files.get(path)
        # A file that was moved or copied here may carry any time.
        at = min(max(node.mtime_ns / 1e9, self.previous_scan.at), scan.at)
        goes_on = old and old.is_open and (old.is_stream or node.size >= old.node.size)
        if old and old.node.inode == node.inode and (goes_on or path in scan.appended):
            old.node, old.at, old.changes = node, at, old.changes + 1
            old.appends += path in scan.appended
            old.is_reopened |= not (old.is_open or path in scan.writing)
        elif not node.is_directory:
            self._begin_version(path, node, at)
            self.files[path].is_overwrite = old is not None and not was_renamed

    def _begin_version(self, path: str, node: Node, at: float) -> None:
        version = Version(
            node, names.role_of(path), names.series_of(path), names.is_log(path), at, at
        )
        if last := self.latest.get(place := names.place_of(path)):
            # A version that a scan caught half written is no yardstick, so the one before it is.
            is_partial = last.is_short and at - (last.previous_at or at) < QUIET_SECONDS
            version.previous_size = last.previous_size if is_partial else last.node.size
            if last.series == version.series:
                version.previous_at = last.previous_at if is_partial else last.at
            version.is_repeat = last.is_repeat or (last.at > self._started_at and not last.is_open)
            # A database closes its log for a moment before it begins another, and stays open.
            goes_on = last.is_open or any(not names.is_log(p) for p in self.scan.writing - {path})
            version.is_stream = last.is_stream and goes_on and path in self.scan.writing
        self.files[path] = self.latest[place] = version
        self.rewrites[place] += bool(node.size and not version.is_log)

    def _classify(self, path: str, is_beside_open_file: bool) -> None:
        """Decide whether a file that is open or growing is a log, or is in constant use."""
        scan, version = self.scan, self.files[path]
        version.is_open = path in scan.writing
        version.is_rewrite |= version.is_short and version.is_open
        is_lasting = scan.at - version.began_at >= QUIET_SECONDS and not version.is_rewrite
        # A slow file beside an open database is its write-ahead log, which is often begun anew.
        version.is_stream |= is_lasting or (version.is_written_slowly and is_beside_open_file)
        if path in scan.text and not names.is_document(path):
            is_plain = version.appends >= 2 and not (version.is_open or version.series)
            version.is_log |= version.is_stream or is_plain
        elif path in scan.appended and path not in scan.text and path.endswith(".log"):
            version.is_log, version.is_stream = False, True  # A binary log belongs to a database.
