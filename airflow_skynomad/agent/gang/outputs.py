"""Brings the outputs in one node's snapshot up to date, before a gang publishes it.

One node's checkpoint may list the outputs of all nodes, so no snapshot may hold older ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from airflow_skynomad.agent.disk import OUTPUT, Disk
from airflow_skynomad.agent.run.proc import OpenFiles
from airflow_skynomad.agent.snapshot.borrowed import Borrowed
from airflow_skynomad.agent.snapshot.capture import Capture
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.checkpoints.transfer import delete_prefix
from airflow_skynomad.checkpoints.tree import DIRECTORY, Tree
from airflow_skynomad.checkpoints.upload import Snapshot, upload_snapshot

_PREFIX = f"{OUTPUT}/"


class Outputs:
    """Compares this node's output directory with its snapshots, and uploads what is new."""

    def __init__(self, store: Store, disk: Disk, borrowed: Borrowed) -> None:
        self._store = store
        self._disk = disk
        self._borrowed = borrowed

    def are_in(self, part: Snapshot) -> bool:
        """Return whether a snapshot holds the outputs as they are now."""
        return self._now_in(part) == part.tree

    def put_in(self, part: Snapshot, stored: Sequence[Snapshot], prefix: str) -> Snapshot:
        """Return a snapshot with its outputs updated, uploading those that `stored` lacks."""
        wanted = self._now_in(part)
        # The manifest builds on the first of `stored`, so it need list only what is new since.
        known = Snapshot(manifest=replace(stored[0].manifest, files={}))
        for snapshot in (part, *stored):
            if snapshot.tree == wanted:
                return snapshot
            known.sizes.update(snapshot.sizes)
            for path, file in snapshot.manifest.files.items():
                if path not in known.tree or known.tree[path] != wanted.get(path):
                    known.tree[path], known.manifest.files[path] = snapshot.tree[path], file
        capture = Capture(self._disk.state, known.tree)
        try:
            outputs = {path: node for path, node in wanted.items() if path.startswith(_PREFIX)}
            capture.stage(outputs, OpenFiles())
            tree = {OUTPUT: DIRECTORY} | _without_outputs(part.tree) | capture.as_staged(outputs)
            return upload_snapshot(self._store, prefix, tree, capture.locate, known)
        except Exception:
            delete_prefix(self._store, prefix)
            raise
        finally:
            capture.discard()

    def _now_in(self, part: Snapshot) -> Tree:
        outputs = self._disk.scan(self._disk.output, _PREFIX, like=part.tree)
        return _without_outputs(part.tree) | self._borrowed.own(outputs)


def _without_outputs(tree: Tree) -> Tree:
    return {path: node for path, node in tree.items() if not path.startswith(_PREFIX)}
