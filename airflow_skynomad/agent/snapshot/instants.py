"""Choosing the instant for a snapshot. No I/O, no clock.

Any instant will do for a program that survives `kill -9`. For the others we wait while there is a
doubt, and a doubt fades: the longer work has gone unsaved, the less quiet it takes to lift one.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from enum import Enum

from airflow_skynomad.agent import names
from airflow_skynomad.agent.snapshot import doubts, work
from airflow_skynomad.agent.snapshot.doubts import Doubt, Files
from airflow_skynomad.agent.snapshot.history import QUIET_SECONDS, History
from airflow_skynomad.agent.snapshot.scans import Scan
from airflow_skynomad.checkpoints.tree import Tree

PATIENCE_SECONDS = 70.0
"""After this, no doubt holds a snapshot back."""
_GRACE_SECONDS = 15.0
"""The patience that a save in progress is left, however long the work before it has waited."""


class Ending(Enum):
    ASKED = "it exited with code 0 after our SIGTERM"
    UNSURE = "it exited otherwise after our SIGTERM, as jobs do whether or not they have saved"
    KILLED = "it went on after our SIGTERM, until we killed it"
    DIED = "it failed by itself"


@dataclass(frozen=True)
class Ready:
    tree: Tree
    saved_at: float | None
    """The last write of a save that is new. None if only logs are, or nothing is."""
    doubt: Doubt | None = None
    """One that we have stopped waiting for. Without any, the instant is clean."""
    is_commit: bool = False
    logs: frozenset[str] | None = None
    """If given, it must be this very tree or nothing, but these may go on growing."""


class Chooser:
    def __init__(self, restored: Scan) -> None:
        self.history, self.saved, self.unsaved_since = History(restored), restored.tree, math.inf
        self.ending: Ending | None = None
        self.gone_at: dict[str, float] = {}
        self._changed_at, self._written_last = 0.0, Counter[str]()
        self._clock_before = self.unsaved_since, self.history.rewrites
        self._signal: Scan | None = None
        self._cut: Tree = {}

    def observe(self, scan: Scan) -> None:
        self.history.observe(scan)
        gone = [p for p in self.saved.keys() - scan.tree.keys() if not self.history.was_stream(p)]
        self.gone_at = {path: self.gone_at.get(path, scan.at) for path in gone}
        if self.gone_at or not all(version.is_stream for version in self.fresh().values()):
            self.unsaved_since, self._changed_at = min(self.unsaved_since, scan.at), scan.at
        elif scan.at - self._changed_at >= QUIET_SECONDS:
            self.unsaved_since = math.inf

    def signalled(self, frozen: Scan) -> None:
        """The job got a signal from us in exactly this state."""
        self._signal = self._signal or frozen
        self._cut.update({path: frozen.tree[path] for path in frozen.writing & frozen.tree.keys()})

    def taken(self, tree: Tree) -> None:
        self._clock_before = self.unsaved_since, self.history.rewrites
        fresh, has_deleted, self.saved, self.gone_at = self.fresh(), self.gone_at, tree, {}
        for path in fresh.keys() & tree.keys() & self.history.scan.writing:
            # Its last version is past saving, so it may now become a stream.
            fresh[path].previous_size, fresh[path].is_rewrite = 0, False
        if fresh or has_deleted:
            self.restart(min((version.at for version in self.fresh().values()), default=math.inf))

    def restart(self, at: float) -> None:
        """The job has kept us waiting only since then."""
        self.unsaved_since, self.history.rewrites = at, Counter()

    def lost(self, tree: Tree) -> None:
        """The last that was taken has not been published, so this is the newest again."""
        self.saved, self.gone_at = tree, {}
        self.unsaved_since, self.history.rewrites = self._clock_before

    def fresh(self) -> Files:
        files = self.history.files.items()
        return {p: v for p, v in files if not v.is_log and self.saved.get(p) != v.node}

    def choose(self) -> Ready | Doubt:
        """What may be published of the last scan, or the first thing in the way."""
        history, fresh, ending = self.history, self.fresh(), self.ending
        temporary = set(filter(names.is_temporary, history.scan.tree.keys() - self.saved.keys()))
        saves = {p: v for p, v in fresh.items() if not v.is_stream or p in temporary}
        if cut := next((p for p in saves.keys() - temporary if self._was_cut(p, len(fresh))), None):
            return Doubt(cut, "was cut short by the signal", math.inf)
        # Silence after a signal may only mean that the writer is dead.
        then = self._signal or history.scan
        has_answered = ending in (Ending.ASKED, Ending.UNSURE) and any(
            then.tree.get(p) != v.node and p not in self._cut for p, v in saves.items()
        )
        is_cycling = max(history.rewrites.values(), default=0) > 1
        since = self.unsaved_since if is_cycling else self._progress_at(saves, temporary)
        quiet = min(QUIET_SECONDS, 6 * (PATIENCE_SECONDS - (then.at - since)))

        def holds(doubt: Doubt) -> bool:
            is_final = ending not in (None, Ending.KILLED)
            if (has_answered and ending is Ending.ASKED) or (is_final and not doubt.is_evidence):
                return False
            return quiet > 0 and then.at - doubt.since < quiet

        now, left_out = math.inf if has_answered else then.at, set[str]()
        found = list(doubts.about_series(history, saves, self.saved, now))
        if writes := temporary & saves.keys():
            at = math.inf if writes & history.scan.writing else max(saves[p].at for p in writes)
            found.append(Doubt(min(writes), "has a temporary name", at, True, frozenset(temporary)))
        for doubt in filter(holds, found.copy()):
            began = min((saves[p].began_at for p in doubt.begun & saves.keys()), default=math.inf)
            others = [v.at for p, v in saves.items() if p not in doubt.begun and p not in left_out]
            is_last = bool(others) and max(others) <= began and doubt.path not in self.saved
            # A temporary file may be the rest of this save, until the job has moved on or is gone.
            if (ending or (is_last and is_cycling)) if doubt.path in temporary else is_last:
                left_out |= doubt.begun
                found.remove(doubt)
        kept = {path: version for path, version in history.files.items() if path not in left_out}
        rest = {path: version for path, version in saves.items() if path in kept}
        found += doubts.about_files(history, rest, self.saved, bool(ending) and not has_answered)
        added = sum(v.node.size for p, v in rest.items() if has_answered and p not in self.saved)
        found += doubts.about_deletions(self.saved, kept, self.gone_at, added)
        found += doubts.about_pace(rest, history.scan.at, self._written_last)
        found = [d for d in found if then.at - d.since < QUIET_SECONDS]
        if obstacle := next(filter(holds, found), None):
            return obstacle
        tree = {path: node for path, node in history.scan.tree.items() if path not in left_out}
        doubt_left = next((d for d in found if d.is_evidence or not has_answered), None)
        return Ready(tree, work.saved_at(history.files, fresh.keys() - left_out), doubt_left)

    def _progress_at(self, saves: Files, temporary: set[str]) -> float:
        """The clock stands still while a save works through the files of the last."""
        places = {names.place_of(path) for path in self.saved} if saves else set()
        again = [v for p, v in saves.items() if names.place_of(p) in places]
        again += [v for p, v in saves.items() if p in temporary and v.is_open and v.changes > 1]
        if not (again := [v for v in again if not v.is_trickle]):
            return self.unsaved_since
        waited = max(0.0, min(v.began_at for v in again) - self.unsaved_since)
        last_at = max(v.at for v in again)
        return max(self.unsaved_since, last_at - min(waited, PATIENCE_SECONDS - _GRACE_SECONDS))

    def _was_cut(self, path: str, changed_files: int) -> bool:
        """Whether the signal found it being rewritten, or just begun and all that there is."""
        cut, version = self._cut.get(path), self.history.files[path]
        if not (cut and self._signal and cut.inode == version.node.inode):
            return False
        is_stump = cut == version.node and self._signal.at - version.began_at < 5.0
        # A job that unwinds on the signal flushes what it has, so a later write proves little.
        is_spoilt = is_stump or version.node.size < version.previous_size
        return is_spoilt and (version.previous_at is not None or changed_files == 1)
