"""Decides whether the checkpoint directory, as it was last scanned, is fit for a snapshot.

Most jobs do not say when a save is complete, and many cannot resume from half of one. So `choose`
applies a few rules, each of which looks for one sign of a save in progress, called a `Doubt`.
A rule may leave the unfinished files out of the snapshot, if the rest is an earlier state of the
job. Otherwise the snapshot waits until the files in question have been quiet for a minute.

The wait is limited, since unsaved work is lost with the machine. After 70 seconds the directory is
taken as it is, as `kill -9` would leave it, and the snapshot is not marked clean.

This module does no I/O and reads no clock.
"""

from __future__ import annotations

import math
from collections.abc import Set
from dataclasses import dataclass, field
from enum import Enum

from airflow_skynomad.agent import names
from airflow_skynomad.agent.snapshot import doubts, work
from airflow_skynomad.agent.snapshot.doubts import Doubt
from airflow_skynomad.agent.snapshot.history import QUIET_SECONDS, Files
from airflow_skynomad.agent.snapshot.tracker import Tracker
from airflow_skynomad.checkpoints.tree import Tree

MAX_WAIT_SECONDS = 70.0
"""Once a snapshot has waited this long, it is taken even if a save looks unfinished."""
_MIN_WAIT_SECONDS = 15.0
"""A save in progress gets at least this long, however long the work before it has waited."""
_QUIET_DECAY = 6
"""The job must be quiet for this many times the snapshot's remaining wait, up to a minute."""
_INTERRUPTED_SECONDS = 5.0
"""An open file that was written this shortly before a signal is taken to be cut short by it."""


class Ending(Enum):
    """The way in which the job ended, which decides how far its last files are trusted."""

    ASKED = "it exited with code 0 after our SIGTERM"
    UNSURE = "it exited otherwise after our SIGTERM, as jobs do whether or not they have saved"
    KILLED = "it went on after our SIGTERM, until we killed it"
    DIED = "it failed by itself"
    SUCCEEDED = "it exited with code 0 by itself"


@dataclass(frozen=True)
class Ready:
    """The verdict that a snapshot may be taken now, with the files that it should hold."""

    tree: Tree
    saved_at: float | None
    """When the newest unpublished save was last written. None if the tree holds no new work."""
    doubt: Doubt | None = None
    """A sign of an unfinished save that was not waited out. None if the snapshot is clean."""
    is_commit: bool = False
    logs: frozenset[str] | None = None
    """If set, the snapshot must hold exactly `tree`, except that these logs may have grown."""
    unfinished: tuple[str, ...] = ()
    """The half-written files and directories that the snapshot leaves out."""
    uncounted: frozenset[str] = frozenset()
    """The files that are saved but count as no work, since the job may mean to rename them."""


def choose(tracker: Tracker, ending: Ending | None) -> Ready | Doubt:
    """Return what a snapshot of the last scan should hold, or the first reason to wait."""
    facts, draft = _Facts(tracker, ending), _Draft()
    for path in facts.saves:
        if path not in facts.temporary and _is_spoilt_by_signal(facts, path):
            return Doubt(path, "was cut short by the signal", math.inf)
    _check_directories(facts, draft)
    _check_temporary_files(facts, draft)
    _check_other_files(facts, draft)
    _check_tables(facts, draft)
    return next(filter(facts.must_wait_for, draft.doubts), None) or _ready(facts, draft)


class _Facts:
    """The facts about the last scan that decide whether a snapshot may be taken."""

    def __init__(self, tracker: Tracker, ending: Ending | None) -> None:
        self.tracker, self.history, self.ending = tracker, tracker.history, ending
        self.changed = changed = tracker.changed_files()
        new = changed.keys() - tracker.saved.keys()
        self.temporary = set(filter(self.history.temporaries.may_be_temporary, new))
        """The new files that the job may be about to rename."""
        self.saves = {p: v for p, v in changed.items() if not v.is_stream or p in self.temporary}
        """The changed files that may be part of a save."""
        scan = tracker.signal or self.history.scan
        self.now = scan.at
        """The time at which the files are judged. It stops at our first signal to the job.

        Quiet after that may only mean that the job is dead.
        """
        self.has_saved_on_signal = ending in (Ending.ASKED, Ending.UNSURE) and any(
            scan.tree.get(path) != version.node and path not in tracker.open_at_signal
            for path, version in self.saves.items()
        )
        self.has_died = bool(ending) and not self.has_saved_on_signal
        self.is_trusted = self.has_saved_on_signal and ending is Ending.ASKED
        self.has_saved_twice = max(self.history.rewrites.values(), default=0) > 1
        """The job has written the same file twice while the snapshot waited."""
        waited = self.now - _waiting_since(self)
        self._quiet_needed = min(QUIET_SECONDS, _QUIET_DECAY * (MAX_WAIT_SECONDS - waited))

    def must_wait_for(self, doubt: Doubt) -> bool:
        """Return whether a sign of an unfinished save still holds the snapshot back."""
        has_exited = self.ending not in (None, Ending.KILLED)
        if self.is_trusted or (has_exited and not doubt.is_strong):
            return False
        return self._quiet_needed > 0 and self.now - doubt.since < self._quiet_needed


@dataclass
class _Draft:
    """A snapshot under consideration: the reasons to wait, and the files to leave out."""

    doubts: list[Doubt] = field(default_factory=list)
    waived: list[Doubt] = field(default_factory=list)
    """The signs of an unfinished save that are not waited for, but make the snapshot unclean."""
    left_out: set[str] = field(default_factory=set)
    uncounted: set[str] = field(default_factory=set)

    def counted(self, files: Files) -> Files:
        """Return those of `files` that are in the snapshot and may count as work."""
        ignored = self.left_out | self.uncounted
        return {path: version for path, version in files.items() if path not in ignored}


def _check_directories(facts: _Facts, draft: _Draft) -> None:
    """Wait for an unfinished directory such as `checkpoint-600`, or leave it out if that is safe.

    It is safe if no snapshot has it yet, and it is empty or nothing was saved after it was begun.
    """
    history, saved = facts.history, facts.tracker.saved
    now = math.inf if facts.has_saved_on_signal else facts.now
    for doubt in doubts.about_directories(history, facts.saves, saved, now, bool(facts.ending)):
        may_omit = doubt.omittable and doubt.path not in saved and facts.must_wait_for(doubt)
        if may_omit and doubt.omittable.isdisjoint(history.files):
            draft.left_out |= doubt.omittable
        elif may_omit and _were_begun_last(facts, draft, doubt.omittable):
            draft.left_out |= doubt.omittable
            draft.waived.append(doubt)
        else:
            draft.doubts.append(doubt)


def _check_temporary_files(facts: _Facts, draft: _Draft) -> None:
    """Wait for new files such as `state.tmp`, or leave out those that are half written.

    While the job runs they may be the rest of this save, so they are left out only once it has
    gone on to a later save. When the job is gone, there is nothing to wait for.
    """
    if not (paths := facts.temporary - draft.left_out):
        return
    is_open = paths & facts.history.scan.writing
    at = math.inf if is_open else max(facts.saves[path].at for path in paths)
    doubt = Doubt(min(paths), "has a temporary name", at)
    half_written = {path for path in paths if _is_half_written(facts, path)}
    if facts.ending:
        may_omit = not facts.is_trusted and facts.now - at < QUIET_SECONDS
    else:
        is_later_save = facts.has_saved_twice and _were_begun_last(facts, draft, paths)
        may_omit = is_later_save and half_written == paths and facts.must_wait_for(doubt)
    if may_omit:
        draft.left_out |= half_written | _staging_directories(facts, half_written)
        draft.uncounted = paths - half_written
    (draft.waived if may_omit else draft.doubts).append(doubt)


def _check_other_files(facts: _Facts, draft: _Draft) -> None:
    """Wait while a file is half written, is deleted and not replaced, or is rewritten nonstop."""
    tracker, saves = facts.tracker, draft.counted(facts.saves)
    new_bytes = sum(v.node.size for path, v in saves.items() if path not in tracker.saved)
    replaced_bytes = new_bytes if facts.has_saved_on_signal else 0
    draft.doubts += doubts.about_files(facts.history, saves, tracker.saved, facts.has_died)
    draft.doubts += doubts.about_deletions(tracker, draft.left_out, replaced_bytes)
    draft.doubts += doubts.about_rapid_saves(saves, facts.history.scan.at, tracker.written_last)


def _check_tables(facts: _Facts, draft: _Draft) -> None:
    """Wait for a half-written table such as `history.csv`, unless that would lose a last save."""
    if doubt := doubts.about_tables(facts.tracker, bool(facts.ending), facts.has_died):
        has_last_save = facts.ending and (draft.counted(facts.saves) or _new_outputs(facts, draft))
        must_wait = facts.must_wait_for(doubt) and not has_last_save
        (draft.doubts if must_wait else draft.waived).append(doubt)


def _ready(facts: _Facts, draft: _Draft) -> Ready:
    files, left_out = facts.history.files, draft.left_out
    recent = (doubt for doubt in draft.doubts if facts.now - doubt.since < QUIET_SECONDS)
    remaining = [d for d in recent if d.is_strong or not facts.has_saved_on_signal] + draft.waived
    return Ready(
        {path: node for path, node in facts.history.scan.tree.items() if path not in left_out},
        work.saved_at(files, draft.counted(facts.changed), _new_outputs(facts, draft)),
        next(iter(remaining), None),
        unfinished=tuple(sorted({_outermost(path, left_out) for path in left_out & files.keys()})),
        uncounted=frozenset(draft.uncounted),
    )


def _waiting_since(facts: _Facts) -> float:
    """Return the time from which the snapshot's wait is counted.

    The time in which one slow save works through the files of the last save is not counted.
    """
    unsaved_since, saves = facts.tracker.unsaved_since, facts.saves
    if facts.has_saved_twice or not saves:
        return unsaved_since
    places = {names.place_of(path) for path in facts.tracker.saved}
    in_progress = [
        v
        for path, v in saves.items()
        if not v.is_written_slowly
        if names.place_of(path) in places
        or (path in facts.temporary and v.is_open and v.changes > 1)
    ]
    if not in_progress:
        return unsaved_since
    waited_before = max(0.0, min(v.began_at for v in in_progress) - unsaved_since)
    last_at = max(v.at for v in in_progress)
    return max(unsaved_since, last_at - min(waited_before, MAX_WAIT_SECONDS - _MIN_WAIT_SECONDS))


def _is_spoilt_by_signal(facts: _Facts, path: str) -> bool:
    """Return whether our signal cut short a file that replaces a save, or is the only change."""
    version = facts.saves[path]
    if not facts.tracker.was_open_at_signal(path):
        return False
    # A job that unwinds on the signal flushes what it has, so a later write proves little.
    has_shrunk = version.node.size < version.previous_size
    is_cut = has_shrunk or _was_interrupted(facts, path, version.began_at)
    return is_cut and (version.previous_at is not None or len(facts.changed) == 1)


def _is_half_written(facts: _Facts, path: str) -> bool:
    """Return whether more than its temporary name says that a file is not whole yet."""
    version = facts.saves[path]
    if facts.history.temporaries.is_staged(path):
        return True
    if version.is_in_use:
        return False
    if not facts.ending:
        return version.is_open and not version.is_overwrite
    is_cut = version.is_short or _was_interrupted(facts, path, version.at)
    return is_cut and facts.tracker.was_open_at_signal(path)


def _was_interrupted(facts: _Facts, path: str, active_at: float) -> bool:
    """Return whether our signal came just after `active_at`, and the file stopped growing there."""
    is_unchanged = facts.tracker.open_at_signal.get(path) == facts.saves[path].node
    return is_unchanged and facts.now - active_at < _INTERRUPTED_SECONDS


def _were_begun_last(facts: _Facts, draft: _Draft, paths: Set[str]) -> bool:
    """Return whether other files have been saved, all of them before `paths` were begun."""
    saves = facts.saves
    began_at = min((saves[path].began_at for path in paths & saves.keys()), default=math.inf)
    others = [v.at for p, v in saves.items() if p not in paths and p not in draft.left_out]
    return bool(others) and max(others) <= began_at


def _staging_directories(facts: _Facts, paths: set[str]) -> set[str]:
    """Return the new temporary directories that hold these files, and all that is in them."""
    staged = filter(facts.history.temporaries.is_staged, paths)
    new = set(map(names.temporary_part, staged)) - facts.tracker.saved.keys()
    tops = tuple(f"{top}/" for top in new)
    return {path for path in facts.history.scan.tree if f"{path}/".startswith(tops)}


def _new_outputs(facts: _Facts, draft: _Draft) -> set[str]:
    """Return the output tables that the job has finished since the last snapshot."""
    tracker = facts.tracker
    # The end of the job closes its files, whether or not they are finished.
    closed_by_exit = facts.history.previous_scan.writing if facts.ending else ()
    finished = tracker.tables.finished_outputs(tracker.saved)
    return finished.difference(tracker.open_at_signal, closed_by_exit, draft.left_out)


def _outermost(path: str, paths: set[str]) -> str:
    """Return the outermost of `paths` that `path` is in."""
    while (parent := path.rpartition("/")[0]) in paths:
        path = parent
    return path
