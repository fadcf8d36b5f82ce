"""Restores a launch's first snapshot, publishes its later ones, and deletes those superseded."""

from __future__ import annotations

import itertools
import math
import shutil
from collections.abc import Callable

from airflow_skynomad.agent.disk import CHECKPOINT, OUTPUT, Disk
from airflow_skynomad.agent.protocol import Boot
from airflow_skynomad.agent.run.process import Process
from airflow_skynomad.agent.snapshot.borrowed import Borrowed
from airflow_skynomad.agent.snapshot.capture import Capture
from airflow_skynomad.checkpoints.chain import Chain
from airflow_skynomad.checkpoints.head import Checkpoint
from airflow_skynomad.checkpoints.restore import restore_union
from airflow_skynomad.checkpoints.sizes import list_sizes
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.checkpoints.transfer import delete_prefix
from airflow_skynomad.checkpoints.tree import Tree, scan
from airflow_skynomad.checkpoints.upload import Snapshot, unique_prefix, upload_snapshot


class Publisher:
    """Uploads and publishes one machine's snapshots. `GangPublisher` overrides the empty hooks."""

    longest_pause_seconds = math.inf

    def __init__(self, store: Store, boot: Boot) -> None:
        self.latest = Snapshot()
        self.borrowed = Borrowed()
        self.after_restore: Callable[[], None] = lambda: None
        """A callback that moves the restored files to where the job expects them."""
        self._store = store
        self._boot = boot
        self._sequence = itertools.count()
        self._chain = Chain(store, boot.mailbox.head)
        self._counted = "", (0, 0)

    def outputs(self) -> tuple[int, int]:
        """Return the count and total size of the output files in this node's latest snapshot."""
        latest = self.latest
        if latest.key != self._counted[0]:
            ours = (node for path, node in latest.tree.items() if path.startswith(f"{OUTPUT}/"))
            sizes = [node.size for node in ours if node.is_file]
            self._counted = latest.key, (len(sizes), sum(sizes))
        return self._counted[1]

    def begin(self, checkpoint: Checkpoint | None, disk: Disk) -> None:
        """Restore the checkpoint, if there is one, and create the directories that the job uses."""
        if checkpoint:
            self._restore(checkpoint, disk)
            self._chain.resume(checkpoint, self.latest.keys)
        disk.make_directories()

    def watch(self, job: Process) -> None:
        """Start following the job's writes, if it is a gang. Call this once it has started."""

    @property
    def changes(self) -> int:
        """A count of a gang job's writes, or 0 for one machine. If it grows, a scan is due."""
        return 0

    def counts(self) -> dict[str, int]:
        """Return a gang job's writes so far by name pattern, or {} for a single machine."""
        return {}

    def marks(self, tree: Tree, counts: dict[str, int]) -> dict[str, int]:
        """Return the steps and write counts that identify a gang's save, or {} for one machine."""
        return {}

    def seconds_since_save(self, now: float, captured_at: float) -> float:
        return now - captured_at

    def is_news(self, capture: Capture) -> bool:
        """Return whether the files set aside differ from the last snapshot, so need uploading."""
        published = self.latest.tree
        is_blank = capture.tree.keys() == {CHECKPOINT, OUTPUT}
        return capture.tree != published and (bool(published) or not is_blank)

    def save(self, capture: Capture, work_seconds: float, fraction: float | None) -> bool:
        """Upload and publish a snapshot. Return False if the job overwrote it meanwhile."""
        prefix = self._new_prefix()
        intact = False
        try:
            snapshot = upload_snapshot(
                self._store, prefix, capture.tree, capture.locate, self.latest
            )
            intact = not capture.overwritten()
        finally:
            if not intact:
                delete_prefix(self._store, prefix)
        if intact:
            self._record(snapshot, capture, work_seconds, fraction)
        return intact

    def _restore(self, checkpoint: Checkpoint, disk: Disk) -> None:
        # Whatever the setup left there would be mixed into a state that never existed.
        shutil.rmtree(disk.state)
        rank, keys = self._boot.rank or 0, checkpoint.manifests
        ours = keys[rank : rank + 1]  # A gang that has grown has no manifest for its new ranks.
        manifests = restore_union(self._store, [*ours, *keys[:rank], *keys[rank + 1 :]], disk.state)
        tree = scan(disk.state)
        self.after_restore()
        tree.update(disk.scan(disk.state, like=tree))
        if ours:
            own = manifests[0]
            paths = [*own.directories, *own.files, *own.links]
            sizes = list_sizes(self._store, [ours[0], *own.blobs])
            self.latest = Snapshot(ours[0], own, {path: tree[path] for path in paths}, sizes)
        if self._boot.num_nodes > 1:
            self.borrowed = Borrowed({p: n for p, n in tree.items() if p not in self.latest.tree})

    def _new_prefix(self) -> str:
        mailbox = self._boot.mailbox
        name = f"{mailbox.launch}-{self._boot.rank}-{next(self._sequence)}-"
        return unique_prefix(f"{mailbox.prefix}snapshots/{name}")

    def _record(
        self, snapshot: Snapshot, capture: Capture, work_seconds: float, fraction: float | None
    ) -> None:
        size, stored = snapshot.manifest.size_bytes, snapshot.stored_bytes
        checkpoint = Checkpoint(
            (snapshot.key,), size, work_seconds, fraction, capture.is_clean, stored
        )
        self._chain.extend(checkpoint, snapshot.keys)
        self.latest = snapshot
