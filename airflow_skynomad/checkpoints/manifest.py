"""The list of a snapshot's files, and of where their bytes are."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import NamedTuple

from airflow_skynomad.checkpoints.records import NewerFormat
from airflow_skynomad.checkpoints.store import Missing, Store, is_inside

FORMAT = 1


class Corrupt(Exception):
    """A snapshot is incomplete, or does not match its manifest."""


# These two are tuples, stored as JSON arrays, because a manifest may hold 100,000 of each.
class Piece(NamedTuple):
    blob: str
    offset: int
    size: int
    sha256: str


class File(NamedTuple):
    size: int
    mode: int
    mtime_ns: int
    """Kept because jobs often pick their newest checkpoint by it."""
    pieces: tuple[Piece, ...]


@dataclass(frozen=True)
class Manifest:
    files: dict[str, File] = field(default_factory=dict)
    links: dict[str, str] = field(default_factory=dict)
    """Path to target."""
    directories: dict[str, int] = field(default_factory=dict)
    """Path to mode."""

    @property
    def size_bytes(self) -> int:
        return sum(file.size for file in self.files.values())

    @property
    def blobs(self) -> set[str]:
        return {piece.blob for file in self.files.values() for piece in file.pieces}

    def encode(self) -> bytes:
        return json.dumps({"format": FORMAT, **vars(self)}, separators=(",", ":")).encode()


def read_manifest(store: Store, key: str) -> Manifest:
    """A manifest whose paths all stay inside its directory, or `Corrupt`, or `NewerFormat`."""
    try:
        data = store.get(key)
    except Missing:
        raise Corrupt(f"the manifest {key} is missing from {store.url}") from None
    try:
        raw = json.loads(data)
        if raw["format"] > FORMAT:
            raise NewerFormat(
                f"the manifest {key} has format {raw['format']}, and this release reads up to "
                f"{FORMAT}. Upgrade airflow-skynomad to resume from it."
            )
        files = raw["files"]
        for path, (size, mode, mtime_ns, pieces) in files.items():
            files[path] = File(size, mode, mtime_ns, tuple(Piece(*piece) for piece in pieces))
        manifest = Manifest(files, dict(raw["links"]), dict(raw["directories"]))
        _check(manifest)
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise Corrupt(f"the manifest {key} is not valid: {error}") from None
    return manifest


def _check(manifest: Manifest) -> None:
    paths = [*manifest.files, *manifest.links, *manifest.directories]
    if len(set(paths)) < len(paths):
        raise ValueError("a path is listed twice")
    for path in paths:
        if not is_inside(path):
            raise ValueError(f"{path!r} is outside its directory")
        # Every parent is a directory that we create, so nothing is ever written through a link.
        parent = path.rpartition("/")[0]
        if parent and parent not in manifest.directories:
            raise ValueError(f"{path!r} is not in one of its directories")
    for path, file in manifest.files.items():
        if sum(piece.size for piece in file.pieces) != file.size:
            raise ValueError(f"the pieces of {path!r} do not add up to its size")
    for blob in manifest.blobs:
        if not is_inside(blob):
            raise ValueError(f"{blob!r} is outside its bucket")
