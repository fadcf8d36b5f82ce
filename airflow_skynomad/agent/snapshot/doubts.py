"""Finds the signs that a job is in the middle of a save. It does no I/O and reads no clock.

Most signs come from comparing the save with the one before it. `instants` decides what to do.
"""

from __future__ import annotations

import bisect
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from airflow_skynomad.agent import names
from airflow_skynomad.agent.snapshot.history import QUIET_SECONDS, Files, History, Version, is_short
from airflow_skynomad.agent.snapshot.tracker import Tracker
from airflow_skynomad.checkpoints.tree import Tree

_MID_WRITE_SECONDS = 10.0
"""A first checkpoint directory is likely cut short if the job ends this soon after a write."""
_RAPID_SECONDS = 2.5
"""A file that is rewritten within this time changes too often for scans to see the pauses."""


class Doubt(NamedTuple):
    """A sign that a file or directory belongs to a save that is not finished."""

    path: str
    reason: str
    since: float
    """The snapshot may go ahead after enough quiet from this time on. Infinity means never."""
    is_strong: bool = True
    """True if the save looks unfinished, and false if it only cannot be shown to be whole."""
    omittable: frozenset[str] = frozenset()
    """The paths that a snapshot may leave out, to get the state from before the save began."""


class _Directory(NamedTuple):
    """The directory of a series, such as `checkpoint-600`, that the job began last."""

    path: str
    tree: Tree
    has_files: bool
    is_new: bool
    writes: list[Version]
    """Its files that have changed since the last snapshot, apart from logs."""
    written_at: float
    predecessors: list[Tree]
    """The directory before it on disk and the one before it in the last snapshot, if any."""
    sibling_written_at: float


def about_directories(
    history: History, saves: Files, saved: Tree, now: float, has_ended: bool
) -> Iterator[Doubt]:
    """Yield signs that the newest directory, such as `checkpoint-600`, is unfinished.

    It may have open or missing files, or be very new.
    """
    scanned_at, previous_scan_at = history.scan.at, history.previous_scan.at
    for new in _newest_directories(history, saves, saved):
        at, paths = new.written_at, frozenset(new.tree)
        growing = {version.role for version in new.writes if version.appends}
        has_only_logs = new.has_files and not new.writes
        if any(version.is_open for version in new.writes):
            yield Doubt(new.path, "is unfinished", math.inf, omittable=paths)
        elif any(_lacks_files(new.tree, earlier, growing) for earlier in new.predecessors):
            yield Doubt(new.path, "is unfinished", at, omittable=paths)
        elif (at > previous_scan_at and not has_only_logs) if new.predecessors else new.is_new:
            is_cut = 0 <= now - at < _MID_WRITE_SECONDS and not (new.predecessors or has_only_logs)
            # It may well be whole, so it is waited for, unless every scan finds a newer one.
            is_outrun = new.sibling_written_at > scanned_at - 2 * (scanned_at - previous_scan_at)
            omittable = paths if has_ended or is_outrun or not new.has_files else frozenset()
            yield Doubt(new.path, "may be unfinished", at, is_cut, omittable)


def about_files(history: History, saves: Files, saved: Tree, has_died: bool) -> Iterator[Doubt]:
    """Yield a sign of an unfinished save for each file that is open, new or too small.

    So does a file that was rewritten ahead of those that were saved with it before.
    """
    by_time = _newest_versions(history) if saves else []
    for path, version in saves.items():
        if version.is_open:
            yield Doubt(path, "is open for writing", math.inf, is_strong=version.is_short)
        elif version.previous_at is None:
            if not version.series or version.series.path in saved:
                yield Doubt(path, "is new", version.at, is_strong=False)
        # A job that is dying closes its files half written.
        elif version.is_short or (has_died and version.node.size < version.previous_size):
            yield Doubt(path, "is smaller than its last version", version.at)
        else:
            yield from _about_companions(path, version.at, version.previous_at, by_time)


def about_rapid_saves(saves: Files, now: float, written_last: Counter[str]) -> Iterator[Doubt]:
    """Yield a sign of an unfinished save if saves repeat faster than we scan.

    Nothing is yielded if one seems to have just ended. Such a save ends with the same file each
    time, which `written_last` is updated to learn, and with a pause that is longer than the save
    took.
    """
    rapid = {v.at: p for p, v in saves.items() if v.at - (v.previous_at or 0.0) < _RAPID_SECONDS}
    if len(rapid) > 1 and not any(saves[path].is_open for path in rapid.values()):
        written_last[path := rapid[at := max(rapid)]] += 1
        is_out_of_turn = written_last[path] < max(written_last.values())
        if now - at < at - min(rapid) or is_out_of_turn or written_last[path] < 3:
            yield Doubt(path, "is rewritten without a pause", at, is_strong=is_out_of_turn)


def about_deletions(
    tracker: Tracker, left_out: Collection[str], replaced_bytes: int = 0
) -> Iterator[Doubt]:
    """Yield a sign of an unfinished save if a file was deleted and has no successor yet.

    A successor is a newer file with a similar name, or `replaced_bytes` of about the same size.
    """
    if not tracker.deleted_at:
        return
    saved, history = tracker.saved, tracker.history
    kept = (version for path, version in history.files.items() if path not in left_out)
    by_age = sorted(kept, key=lambda version: version.node.mtime_ns)
    newest_ns = {names.shape_of(version.role): version.node.mtime_ns for version in by_age}
    lost = [
        path
        for path in tracker.deleted_at
        if saved[path].is_file
        and not (names.is_log(path) or history.temporaries.may_be_temporary(path))
        and newest_ns.get(names.shape_of(names.role_of(path)), -1) < saved[path].mtime_ns
    ]
    if lost and replaced_bytes <= 0.9 * sum(saved[path].size for path in lost):
        at = tracker.deleted_at[lost[0]]
        yield Doubt(lost[0], "was deleted, and nothing has taken its place", at)


def about_tables(tracker: Tracker, has_ended: bool, has_died: bool) -> Doubt | None:
    """Return a sign that a table such as `history.csv` is open or was cut short, or None."""
    history, tables, were_open = tracker.history, tracker.tables, tracker.open_at_signal
    if not has_ended:
        paths = tables.recent(history.scan.writing)
        return Doubt(min(paths), "is open for writing", tables.open_since or 0.0) if paths else None
    for path in tables.recent(history.files if has_died else were_open):
        version = history.files[path]
        has_shrunk = version.node.size < version.previous_size
        is_cut = has_shrunk if version.is_overwrite else path in were_open
        if is_cut and tracker.saved.get(path) != version.node:
            return Doubt(path, "may have been cut short", version.at)
    return None


def series_in(tree: Tree) -> dict[str, dict[names.Series, Tree]]:
    """Return the contents of each directory such as `checkpoint-600`, grouped by name pattern."""
    found: dict[str, dict[names.Series, Tree]] = defaultdict(dict)
    for path, node in tree.items():
        if series := names.series_of(f"{path}/" if node.is_directory else path):
            found[series.pattern].setdefault(series, {})[path] = node
    return found


def _newest_directories(history: History, saves: Files, saved: Tree) -> Iterator[_Directory]:
    """Yield the newest directory of each unsaved series, such as `checkpoint-600`."""
    now, may_be_temporary = history.scan.at, history.temporaries.may_be_temporary
    in_snapshot = series_in(saved)
    for pattern, on_disk in series_in(history.scan.tree).items():
        writes = {s: [saves[path] for path in tree if path in saves] for s, tree in on_disk.items()}
        if not (unsaved := [s for s in on_disk if writes[s] or s not in in_snapshot[pattern]]):
            continue
        last = max(unsaved, key=lambda s: (min((v.began_at for v in writes[s]), default=now), s))
        files = [path for path, node in on_disk[last].items() if not node.is_directory]
        if names.is_temporary(pattern) and all(map(may_be_temporary, files)):
            continue
        earlier = _predecessor(last, on_disk) + _predecessor(last, in_snapshot[pattern])
        # A log may grow for ever, so only its beginning tells when the directory was written.
        begun_at = max((history.files[path].began_at for path in files), default=now)
        yield _Directory(
            last.path,
            on_disk[last],
            has_files=bool(files),
            is_new=last not in in_snapshot[pattern],
            writes=writes[last],
            written_at=max((version.at for version in writes[last]), default=begun_at),
            predecessors=[{p: n for p, n in t.items() if not may_be_temporary(p)} for t in earlier],
            sibling_written_at=max(
                (v.at for s in unsaved if s != last for v in writes[s]), default=-math.inf
            ),
        )


def _predecessor(series: names.Series, others: dict[names.Series, Tree]) -> list[Tree]:
    earlier = [s for s in others if s.steps < series.steps]
    return [others[max(earlier)]] if earlier else []


def _lacks_files(directory: Tree, earlier: Tree, growing: set[str]) -> bool:
    """Return whether a directory has fewer or much smaller files than an earlier one."""
    (counts, sizes), (usual_counts, usual_sizes) = _totals(directory), _totals(earlier)
    is_small = (is_short(sizes[role], size, role in growing) for role, size in usual_sizes.items())
    return bool(usual_counts - counts) or any(is_small)


def _totals(directory: Tree) -> tuple[Counter[str], Counter[str]]:
    """Return the number and the bytes of a directory's files, by name pattern."""
    counts, sizes = Counter[str](), Counter[str]()
    for path, node in directory.items():
        if not (node.is_directory or names.is_log(path)):
            # Files that are named by a hash differ in number from save to save.
            is_hashed = names.HASH in (role := names.role_of(path))
            counts[role] += not is_hashed
            sizes[names.HASH if is_hashed else role] += node.size
    return counts, sizes


def _about_companions(
    path: str, at: float, previous_at: float, by_time: list[tuple[float, str]]
) -> Iterator[Doubt]:
    """Yield a sign of an unfinished save if a file is newer than one saved with it last time.

    The sign is strong if the other file came after this one then, and weak if it came before.
    """
    # What was written closer to the last version than to this one belongs to the last save.
    reach = min(QUIET_SECONDS, (at - previous_at) / 2)
    for start in (previous_at, previous_at - reach):
        index = bisect.bisect_left(by_time, (start, ""))
        if index < len(by_time) and by_time[index][0] < previous_at + reach:
            why = f"is waiting for {by_time[index][1]}, which was saved with it last time"
            yield Doubt(path, why, at, is_strong=start == previous_at)


def _newest_versions(history: History) -> list[tuple[float, str]]:
    """Return the time and path of each file that the next save may supersede, oldest first."""
    in_order = sorted(history.files.values(), key=lambda version: version.began_at)
    newest = {version.series.pattern: version.series for version in in_order if version.series}
    return sorted(
        (v.at, path)
        for path, v in history.files.items()
        if not (v.is_log or v.is_stream or history.temporaries.may_be_temporary(path))
        and (newest[v.series.pattern] == v.series if v.series else history.latest[v.role] is v)
    )
