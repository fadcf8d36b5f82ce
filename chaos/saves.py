"""This module defines what a simulated job saves, and how that is uploaded and restored."""

from __future__ import annotations

import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from airflow_skynomad.checkpoints import restore, upload
from airflow_skynomad.checkpoints.manifest import Corrupt, File, Manifest, Piece, read_manifest
from airflow_skynomad.checkpoints.memory import MemoryStore
from airflow_skynomad.checkpoints.store import Entry, Missing, Store
from airflow_skynomad.checkpoints.tree import read_node
from airflow_skynomad.checkpoints.upload import Snapshot

Writes = list[tuple[str, bytes]]


class Saves(Protocol):
    """This is the interface through which a simulated machine saves and restores snapshots."""

    latest: Snapshot
    """The snapshot that the next save builds on."""

    def save(self, prefix: str, work_seconds: float) -> tuple[Snapshot, Writes]:
        """Return a snapshot and the writes that store it, for the machine to make in order."""

    def restore(self, key: str) -> tuple[float, str | None]:
        """Return the work in a snapshot and what is wrong with its files, or raise `Corrupt`."""

    def close(self) -> None:
        """Release any local files, once the machine has ended."""


class FileSaves:
    """This class saves real files through the agent's own upload and restore.

    Each save replaces a step's file with a new one, rewrites another, and may add outputs. So
    snapshots share packs, and packs fall out of use.
    """

    def __init__(self, store: Store, step_bytes: int, output_every: float) -> None:
        self.latest = Snapshot()
        self._store, self._step_bytes, self._output_every = store, step_bytes, output_every
        self._root: Path | None = None

    def save(self, prefix: str, work_seconds: float) -> tuple[Snapshot, Writes]:
        folder, before, files = self._folder(), self.latest.tree, self._files(work_seconds)
        for name in ("checkpoint", "output"):
            (folder / name).mkdir(parents=True, exist_ok=True)
        tree = {name: read_node(folder / name) for name in ("checkpoint", "output")}
        for path, data in files.items():
            if path in before and path.startswith("output/"):
                tree[path] = before[path]
                continue
            (folder / path).write_bytes(data)
            os.utime(folder / path, (work_seconds, work_seconds))
            tree[path] = read_node(folder / path)
        outbox = _Outbox(self._store)
        snapshot = upload.upload_snapshot(outbox, prefix, tree, folder.joinpath, self.latest)
        return snapshot, outbox.writes

    def restore(self, key: str) -> tuple[float, str | None]:
        folder = self._folder()
        self.latest = restore.restore_snapshot(self._store, key, folder)
        work_seconds = float(key.split("/")[-2].partition("-")[2])
        saved = self._files(work_seconds)
        found = {p: (folder / p).read_bytes() for p, n in self.latest.tree.items() if n.is_file}
        wrong = [path for path in {*saved, *found} if saved.get(path) != found.get(path)]
        return work_seconds, f"{min(wrong)} is not as it was saved" if wrong else None

    def close(self) -> None:
        if self._root:
            shutil.rmtree(self._root)

    def _folder(self) -> Path:
        self._root = self._root or Path(tempfile.mkdtemp(prefix="skynomad-chaos-"))
        return self._root / "state"

    def _files(self, work_seconds: float) -> dict[str, bytes]:
        work = repr(work_seconds).encode()
        outputs = range(int(work_seconds // self._output_every))
        return {
            f"checkpoint/step-{work_seconds}": work.ljust(self._step_bytes),
            "checkpoint/latest": work,
            **{f"output/{number}": b"output %d" % number for number in outputs},
        }


class BareSaves:
    """This class saves one blob and uses no disk, for tests of the loop that need no files."""

    def __init__(self, store: Store, size_bytes: int) -> None:
        self.latest = Snapshot()
        self._store, self._size_bytes = store, size_bytes

    def save(self, prefix: str, work_seconds: float) -> tuple[Snapshot, Writes]:
        data = repr(work_seconds).encode().ljust(self._size_bytes)
        piece = Piece(f"{prefix}blob", 0, len(data), hashlib.sha256(data).hexdigest())
        manifest = Manifest({"state": File(len(data), 0o644, 0, (piece,))})
        key = f"{prefix}manifest"
        return Snapshot(key, manifest), [(piece.blob, data), (key, manifest.encode())]

    def restore(self, key: str) -> tuple[float, str | None]:
        self.latest = Snapshot(key, read_manifest(self._store, key))
        [piece] = self.latest.manifest.files["state"].pieces
        try:
            data = self._store.get(piece.blob)
        except Missing:
            raise Corrupt("a blob is missing") from None
        if hashlib.sha256(data).hexdigest() != piece.sha256:
            raise Corrupt("a checksum differs")
        return float(data), None

    def close(self) -> None:
        pass


class _Outbox(MemoryStore):
    """This store holds writes back from a bucket, but reads as if they had been made."""

    def __init__(self, bucket: Store) -> None:
        super().__init__(bucket.url)
        self.writes: Writes = []
        self._bucket = bucket

    def put(self, key: str, data: bytes) -> None:
        self.writes.append((key, data))
        super().put(key, data)

    def get(self, key: str) -> bytes:
        return self._bucket.get(key) if self.size(key) is None else super().get(key)

    def list(self, prefix: str) -> Iterator[Entry]:
        yield from self._bucket.list(prefix)
        yield from super().list(prefix)
