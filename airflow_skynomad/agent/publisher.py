"""This launch's chain of snapshots: restore one, publish the next, delete the oldest."""

from __future__ import annotations

import contextlib
import itertools
import shutil

from airflow_skynomad.agent.capture import Capture
from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.protocol import Boot
from airflow_skynomad.checkpoints.head import KEPT, Checkpoint, publish
from airflow_skynomad.checkpoints.restore import restore_snapshot
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.checkpoints.transfer import delete_prefix
from airflow_skynomad.checkpoints.upload import Snapshot, unique_prefix, upload_snapshot


class Publisher:
    def __init__(self, store: Store, boot: Boot) -> None:
        self.latest = Snapshot()
        self._store = store
        self._boot = boot
        self._sequence = itertools.count()
        self._kept: list[set[str]] = []
        """The keys of each snapshot that may be in the head, newest first."""

    def restore(self, checkpoint: Checkpoint, disk: Disk) -> None:
        # Whatever the setup left there would be mixed into a state that never existed.
        shutil.rmtree(disk.state)
        snapshot = restore_snapshot(self._store, checkpoint.manifests[self._boot.rank], disk.state)
        self._publish(snapshot, checkpoint)

    def save(self, capture: Capture, work_seconds: float, fraction: float | None) -> bool:
        """Upload and publish. False if the capture was overwritten meanwhile."""
        mailbox = self._boot.mailbox
        name = f"{mailbox.launch}-{self._boot.rank}-{next(self._sequence)}-"
        prefix = unique_prefix(f"{mailbox.prefix}snapshots/{name}")
        intact = False
        try:
            snapshot = upload_snapshot(
                self._store, prefix, capture.tree, capture.locate, self.latest
            )
            intact = capture.is_intact()
        finally:
            if not intact:
                delete_prefix(self._store, prefix)
        if intact:
            size = snapshot.manifest.size_bytes
            self._publish(snapshot, Checkpoint((snapshot.key,), size, work_seconds, fraction))
        return intact

    def _publish(self, snapshot: Snapshot, checkpoint: Checkpoint) -> None:
        publish(self._store, self._boot.mailbox.head, checkpoint)
        self.latest = snapshot
        self._kept.insert(0, {snapshot.key, *snapshot.manifest.blobs})
        dropped = set().union(*self._kept[KEPT:]).difference(*self._kept[:KEPT])
        # The checkpoint is safe by now, and what stays behind is tried again after the next.
        with contextlib.suppress(Exception):
            self._store.delete(sorted(dropped))
            del self._kept[KEPT:]
