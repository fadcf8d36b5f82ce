"""Takes a snapshot of the job's checkpoint and output directories as they are at one instant."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

from airflow_skynomad.agent.disk import CHECKPOINT, COMMITS, OUTPUT, Disk
from airflow_skynomad.agent.run.proc import OpenFiles
from airflow_skynomad.agent.run.process import Process
from airflow_skynomad.agent.snapshot.capture import Capture
from airflow_skynomad.agent.snapshot.changes import Changes
from airflow_skynomad.agent.snapshot.instants import Ready
from airflow_skynomad.agent.snapshot.publisher import Publisher
from airflow_skynomad.agent.snapshot.scans import Scan, modified_ns
from airflow_skynomad.checkpoints.tree import DIRECTORY, Tree

_CHECKPOINT, _OUTPUT = f"{CHECKPOINT}/", f"{OUTPUT}/"


class Snapshotter:
    """Sets a snapshot's files aside, and freezes the job only if they change meanwhile."""

    def __init__(
        self, disk: Disk, job: Process, publisher: Publisher, is_staged: Callable[[str], bool]
    ) -> None:
        self.paused_seconds = 0.0
        """How long the last snapshot kept the job frozen."""
        self.copying_seconds = 0.0
        """How much of the last pause went on copying. The rest may be the job's slow `fsync`."""
        self._disk, self._job, self._publisher = disk, job, publisher
        self._is_staged = is_staged

    def take(
        self, capture: Capture, ready: Ready, seen: Scan, judge: Callable[[Scan], Ready | None]
    ) -> Ready | None:
        """Fill `capture` and return what it holds, or None if the job began a save meanwhile.

        `ready` was chosen from the scan `seen`. Unless it asks for exactly that tree, the snapshot
        is of a slightly later instant, which `judge` must approve.
        """
        self.paused_seconds = self.copying_seconds = 0.0
        is_pinned = ready.logs is not None
        left_out = {_CHECKPOINT + path for path in seen.tree.keys() - ready.tree.keys()}
        counts = self._publisher.counts()
        if is_pinned and counts and modified_ns(self._disk.commit_file) != seen.commit_ns:
            return None  # The gang would pair it with the others' next commit.
        changes = Changes(self._disk.state, self._disk.scan, self._disk.read_node)
        try:
            opened = self._job.open_files(self._disk.state)
            capture.stage(self._wanted(changes.before, left_out, ready), opened)
            if not is_pinned:
                counts = self._publisher.counts()
            instant = replace(seen, at=time.time(), commit_ns=modified_ns(self._disk.commit_file))
            opened = self._job.open_files(self._disk.state)
            found = changes.look(capture.inexact | opened.mapped)
            if capture.inexact or changes.whole(found) != changes.before:
                # The time is read first, or our freeze would look like a pause between saves.
                frozen_at, at = time.monotonic(), time.time()
                try:
                    with self._job.frozen() as are_still:
                        commit_ns = modified_ns(self._disk.commit_file)
                        instant = replace(seen, at=at, commit_ns=commit_ns)
                        opened = self._job.open_files(self._disk.state)._replace(
                            are_still=are_still
                        )
                        found = changes.look(capture.inexact | opened.mapped)
                        counts = counts if is_pinned else self._publisher.counts()
                        give_up_at = frozen_at + self._publisher.longest_pause_seconds
                        copying_at = time.monotonic()
                        capture.catch_up(self._wanted(found, left_out, ready), opened, give_up_at)
                        self.copying_seconds = time.monotonic() - copying_at
                finally:
                    self.paused_seconds = time.monotonic() - frozen_at
            state = self._publisher.borrowed.own(changes.whole(found))
        finally:
            changes.close()
        final = self._settle(ready, _in_checkpoint(instant, state, opened), judge)
        if not final or not capture.keep(_tree_of(final, state, seen.commit_ns is not None)):
            return None
        saved = final.tree.items()
        marked = {p: n for p, n in saved if not (p in final.uncounted or self._is_staged(p))}
        capture.marks = self._publisher.marks(marked, counts)
        capture.is_clean = final.doubt is None
        return final

    def _wanted(self, state: Tree, left_out: set[str], ready: Ready) -> Tree:
        own = self._publisher.borrowed.own(state)
        if ready.logs is None:
            return {path: node for path, node in own.items() if path not in left_out}
        # What has changed since the commit must not take the place of what was set aside.
        return {
            path: node
            for path, node in own.items()
            if not path.startswith(_CHECKPOINT)
            or (name := path[len(_CHECKPOINT) :]) in ready.logs
            or ready.tree.get(name) == node
        }

    def _settle(
        self, ready: Ready, instant: Scan, judge: Callable[[Scan], Ready | None]
    ) -> Ready | None:
        if ready.logs is None:
            return judge(instant)
        rest = {path: node for path, node in ready.tree.items() if path not in ready.logs}
        logs = {path: instant.tree[path] for path in ready.logs & instant.tree.keys()}
        return replace(ready, tree=rest | logs)


def _in_checkpoint(instant: Scan, state: Tree, opened: OpenFiles) -> Scan:
    start = len(_CHECKPOINT)
    return Scan(
        instant.at,
        {path[start:]: node for path, node in state.items() if path.startswith(_CHECKPOINT)},
        frozenset(path[start:] for path in opened.writing if path.startswith(_CHECKPOINT)),
        commit_ns=instant.commit_ns,
    )


def _tree_of(ready: Ready, state: Tree, has_committed: bool) -> Tree:
    tree = {CHECKPOINT: DIRECTORY, OUTPUT: DIRECTORY}
    if has_committed or COMMITS in state:
        tree[COMMITS] = DIRECTORY
    tree.update((_CHECKPOINT + path, node) for path, node in ready.tree.items())
    tree.update((path, node) for path, node in state.items() if path.startswith(_OUTPUT))
    return tree
