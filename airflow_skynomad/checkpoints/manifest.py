"""This module defines the manifest, which lists a snapshot's files and where their bytes are."""

from __future__ import annotations

import contextlib
import gzip
import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from airflow_skynomad.checkpoints.records import NewerFormat
from airflow_skynomad.checkpoints.store import Missing, Store, is_inside

FORMAT = 2
_TABLES = ("files", "links", "directories")


class Corrupt(Exception):
    """A snapshot is incomplete, or does not match its manifest."""


# These two are tuples, stored as JSON arrays, because a manifest may hold 100,000 of each.
class Piece(NamedTuple):
    """A piece is a part of a file's bytes, stored at an offset in an object called a blob."""

    blob: str
    offset: int
    size: int
    sha256: str


class File(NamedTuple):
    """This is a manifest's entry for one regular file: its metadata and its pieces, in order."""

    size: int
    mode: int
    mtime_ns: int
    """The modification time is kept because jobs often find their newest save by it."""
    pieces: tuple[Piece, ...]


Entries = dict[str, File | str | int | None]
"""This maps a path to a file, a link's target, a directory's mode, or None if it was deleted."""


class Layer(NamedTuple):
    """A layer holds entries that successive manifests share. It is stored as gzipped JSON."""

    keys: tuple[str, ...]
    """Each key holds a copy, so that one damaged object cannot spoil every manifest using it."""
    sha256: str
    entries: Entries


@dataclass(frozen=True)
class Manifest:
    """A manifest lists a snapshot's files, links and directories, and where their bytes are."""

    files: dict[str, File] = field(default_factory=dict)
    links: dict[str, str] = field(default_factory=dict)
    """This maps each link's path to its target."""
    directories: dict[str, int] = field(default_factory=dict)
    """This maps each directory's path to its mode."""
    layers: tuple[Layer, ...] = field(default=(), compare=False)
    """These are the sets of entries that it shares with earlier manifests, oldest first.

    Each is stored apart, and the stored manifest lists only how it differs from them.
    """

    @property
    def size_bytes(self) -> int:
        return sum(file.size for file in self.files.values())

    @property
    def blobs(self) -> set[str]:
        """Return the keys of all the objects that the manifest refers to, including its layers."""
        keys = {piece.blob for file in self.files.values() for piece in file.pieces}
        return keys.union(*(layer.keys for layer in self.layers))

    @property
    def entries(self) -> Entries:
        return {**self.files, **self.links, **self.directories}

    def encode(self) -> bytes:
        """Return the manifest's bytes. Without layers it has format 1, which all releases read."""
        if self.layers:
            layers = [[layer.keys, layer.sha256] for layer in self.layers]
            body = to_json({"format": 2, "layers": layers, "entries": self.on_top_of(self.layers)})
        else:
            body = to_json({"format": 1, **{name: getattr(self, name) for name in _TABLES}})
        return b"".join([memoryview(body)[:-1], _ending(memoryview(body)[:-1])])

    def on_top_of(self, layers: Sequence[Layer]) -> Entries:
        """Return the entries that turn `layers` into this manifest."""
        below, entries = _flatten(layer.entries for layer in layers), self.entries
        gone = dict.fromkeys(path for path in below if path not in entries)
        return {path: entry for path, entry in entries.items() if below.get(path) != entry} | gone


def to_json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def read_manifest(store: Store, key: str) -> Manifest:
    """Read and validate a manifest, or raise `Corrupt` or `NewerFormat`.

    No path in the result leads outside the snapshot's directory.
    """
    try:
        raw = _load(store, key)
        if raw["format"] == 1:
            files = raw["files"]
            for path, file in files.items():
                files[path] = _file(*file)
            manifest = Manifest(files, dict(raw["links"]), dict(raw["directories"]))
        else:
            layers = tuple(_read_layer(store, *layer) for layer in raw["layers"])
            manifest = _stack(layers, _entries(raw["entries"]))
        _check(manifest)
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise Corrupt(f"the manifest {key} is not valid: {error}") from None
    return manifest


def _ending(start: bytes | memoryview) -> bytes:
    """Return the last field of a manifest, which is the checksum of every byte before it."""
    return b',"sha256":"%s"}' % hashlib.sha256(start).hexdigest().encode()


def _load(store: Store, key: str) -> Any:
    try:
        data = store.get(key)
    except Missing:
        raise Corrupt(f"the manifest {key} is missing from {store.url}") from None
    raw = json.loads(data)
    # This comes first, since the format's number may be what was altered.
    if "sha256" in raw and not data.endswith(_ending(memoryview(data)[: -len(_ending(b""))])):
        raise ValueError("it does not match its checksum")
    if raw["format"] > FORMAT:
        raise NewerFormat(
            f"the manifest {key} has format {raw['format']}, and this release reads up to "
            f"{FORMAT}. Upgrade airflow-skynomad to resume from it."
        )
    # The first two releases wrote no checksum, and exactly these fields.
    if "sha256" not in raw and raw.keys() != {"format", *_TABLES}:
        raise ValueError("it has no checksum")
    return raw


def _read_layer(store: Store, keys: Sequence[str], sha256: str) -> Layer:
    for key in filter(is_inside, keys):
        with contextlib.suppress(Missing):
            if hashlib.sha256(data := store.get(key)).hexdigest() == sha256:
                return Layer(tuple(keys), sha256, _entries(json.loads(gzip.decompress(data))))
    raise ValueError(f"every copy of one of its layers is missing or damaged: {', '.join(keys)}")


def _file(size: int, mode: int, mtime_ns: int, pieces: Iterable[Any]) -> File:
    return File(size, mode, mtime_ns, tuple(Piece(*piece) for piece in pieces))


def _entries(raw: dict[str, Any]) -> Entries:
    for path, entry in raw.items():
        if isinstance(entry, list):
            raw[path] = _file(*entry)
    return raw


def _flatten(oldest_first: Iterable[Entries]) -> Entries:
    flat: Entries = {}
    for entries in oldest_first:
        flat.update(entries)
    return {path: entry for path, entry in flat.items() if entry is not None}


def _stack(layers: tuple[Layer, ...], top: Entries) -> Manifest:
    manifest = Manifest(layers=layers)
    for path, entry in _flatten([*(layer.entries for layer in layers), top]).items():
        if isinstance(entry, File):
            manifest.files[path] = entry
        elif isinstance(entry, str):
            manifest.links[path] = entry
        elif isinstance(entry, int):
            manifest.directories[path] = entry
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
