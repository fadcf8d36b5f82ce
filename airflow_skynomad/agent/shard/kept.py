"""Keeps a shard's finished results out of the command's reach, and saves them as its checkpoint."""

from __future__ import annotations

import contextlib
import itertools
import os
import shutil
from collections.abc import Mapping
from pathlib import Path

from airflow_skynomad.agent.protocol import Mailbox
from airflow_skynomad.agent.shard.records import NAMED, REPORT, UNNAMED, Report, with_suffix
from airflow_skynomad.checkpoints.chain import Chain
from airflow_skynomad.checkpoints.head import Checkpoint, FileCount
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.checkpoints.restore import restore_snapshot
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.checkpoints.transfer import delete_prefix
from airflow_skynomad.checkpoints.tree import Node, read_node, scan
from airflow_skynomad.checkpoints.upload import Snapshot, unique_prefix, upload_snapshot


class Kept:
    """The folder of a shard's finished results. It must not be changed during a save."""

    def __init__(self, store: Store, mailbox: Mailbox, folder: Path) -> None:
        self._store, self._mailbox, self._folder = store, mailbox, folder
        self._chain, self._latest = Chain(store, mailbox.head), Snapshot()
        self._sequence = itertools.count()
        self._run = 0
        self._of_this_run: dict[str, tuple[Node, Path]] = {}
        """For each output of the current run, the version that is kept, and where."""

    def restore(self, checkpoint: Checkpoint | None) -> Report:
        """Restore a checkpoint's results and return which files are done, or raise `Corrupt`."""
        if not checkpoint:
            self._folder.mkdir()
            return Report()
        self._latest = restore_snapshot(self._store, checkpoint.manifests[0], self._folder)
        self._chain.resume(checkpoint, self._latest.keys)
        return decode(Report, (self._folder / REPORT).read_bytes())

    def begin_run(self, number: int) -> None:
        self._run, self._of_this_run = number, {}

    def take(self, outputs: Path, named: Mapping[str, Node], unnamed: Mapping[str, Node]) -> None:
        """Link or copy these outputs into the folder, replacing what this run had put there."""
        for path in self._of_this_run.keys() - named.keys() - unnamed.keys():
            self._of_this_run.pop(path)[1].unlink()
        for path, node in [*named.items(), *unnamed.items()]:
            before, place = self._of_this_run.get(path) or (None, self._place(path, path in named))
            if node != before:
                draft = self._folder.with_name("kept-draft")
                # The script may go on to change a file that it shares between inputs.
                _link_or_copy(outputs / path, draft, may_link=path in named)
                place.parent.mkdir(parents=True, exist_ok=True)
                draft.replace(place)
                self._of_this_run[path] = node, place

    def save(self, report: Report, count: FileCount, work_seconds: float, fraction: float) -> None:
        """Publish the finished results, and the record of which files are done, as a checkpoint."""
        (self._folder / REPORT).unlink(missing_ok=True)
        (self._folder / REPORT).write_bytes(encode(report))
        mailbox, before = self._mailbox, self._latest.tree
        tree = scan(self._folder, like=before)
        tree[REPORT] = tree[REPORT]._replace(inode=-(number := next(self._sequence)))
        prefix = unique_prefix(f"{mailbox.prefix}snapshots/{mailbox.launch}-0-{number}-")
        try:
            snapshot = upload_snapshot(
                self._store, prefix, tree, self._folder.joinpath, self._latest
            )
            for path in tree.keys() - {REPORT}:
                if tree[path] != before.get(path) and read_node(self._folder / path) != tree[path]:
                    raise OSError(f"{path.removeprefix(NAMED)} changed after its file was done")
        except Exception:
            delete_prefix(self._store, prefix)
            raise
        sizes = snapshot.manifest.size_bytes, snapshot.stored_bytes
        checkpoint = Checkpoint(
            (snapshot.key,), sizes[0], work_seconds, fraction, stored_bytes=sizes[1], files=count
        )
        self._chain.extend(checkpoint, snapshot.keys)
        self._latest = snapshot

    def outputs(self) -> tuple[int, int]:
        """Return the count and total size of the result files that are saved."""
        manifest = self._latest.manifest
        return max(0, len(manifest.files) - 1), manifest.size_bytes

    def results(self, kind: str) -> dict[str, Path]:
        """Return the results that are named after an input file, or else the others, by path."""
        folder = self._folder / kind
        return {path: folder / path for path, node in scan(folder).items() if node.is_file}

    def _place(self, path: str, is_named: bool) -> Path:
        """Return where to keep an output, under a new name if an earlier run has used its own."""
        while any((self._folder / kind / path).exists() for kind in (NAMED, UNNAMED)):
            path = with_suffix(path, f"run{self._run}")
        return self._folder / (NAMED if is_named else UNNAMED) / path


def _link_or_copy(source: Path, target: Path, *, may_link: bool) -> None:
    target.unlink(missing_ok=True)
    if may_link and not source.is_symlink():
        with contextlib.suppress(OSError):  # It may be on a container's own file system.
            return os.link(source, target)
    shutil.copyfile(source, target)
    return None
