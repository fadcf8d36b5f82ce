"""This module remembers which versions of which files are finished, so later runs skip them.

Each delivery adds a *segment*, a record of the files that it finished, and a later one outranks an
earlier one. Names and versions are kept as 64-bit hashes, so a million files take about 20 MB.
Every call blocks.
"""

from __future__ import annotations

import base64
import hashlib
import struct
from collections.abc import Iterable
from dataclasses import dataclass, field
from urllib.parse import unquote

from airflow_skynomad.checkpoints.checksum import Damaged
from airflow_skynomad.checkpoints.store import Entry, Store
from airflow_skynomad.scheduler.report.task_log import log
from airflow_skynomad.scheduler.storage.shards.records import FORMAT, read_record, write_record

SET_ASIDE = 0
"""This is recorded in place of a version for a file that was given up on after it failed."""
MOST_SEGMENTS = 64
"""Once there are more records of finished files than this, they are merged into one."""


@dataclass
class Finished:
    """This holds the hashes of the input files that are finished, and of their results' names."""

    versions: dict[int, int] = field(default_factory=dict)
    """This maps the hash of each file's URL to the hash of the version that was finished."""
    unnamed: set[int] = field(default_factory=set)
    """These are the hashes of the delivered results that are not named after their input file."""
    has_results: bool = False

    def add(self, later: Finished) -> None:
        self.versions.update(later.versions)
        self.unnamed |= later.unnamed
        self.has_results |= later.has_results


@dataclass(frozen=True)
class _Segment:
    files: str
    versions: str
    unnamed: str
    has_results: bool
    format: int = FORMAT


def hash_of(text: str) -> int:
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest)


def root_of(store_url: str) -> str:
    """Return the URL prefix of a store's files, in the same form however they were listed."""
    return (unquote(store_url) if store_url.startswith("file:") else store_url).rstrip("/") + "/"


def version_of(file: Entry) -> int:
    return hash_of(f"{file.size} {file.checksum or file.modified_ns}")


def to_text(hashes: Iterable[int]) -> str:
    numbers = list(hashes)
    return base64.b64encode(struct.pack(f"<{len(numbers)}Q", *numbers)).decode()


def from_text(text: str) -> tuple[int, ...]:
    data = base64.b64decode(text)
    return struct.unpack(f"<{len(data) // 8}Q", data)


def write_segment(store: Store, key: str, finished: Finished) -> None:
    texts = map(to_text, (finished.versions, finished.versions.values(), finished.unnamed))
    write_record(store, key, _Segment(next(texts), next(texts), next(texts), finished.has_results))


def read_finished(store: Store, prefix: str) -> Finished:
    """Return the finished files recorded under a prefix. If the records are many, merge them."""
    while True:
        keys = sorted(entry.key for entry in store.list(prefix))
        if (finished := _read(store, keys)) is not None:
            break
    if len(keys) > MOST_SEGMENTS:
        write_segment(store, f"{keys[-1].removesuffix('+')}+", finished)
        store.delete([key for key in keys if key != f"{keys[-1].removesuffix('+')}+"])
    return finished


def _read(store: Store, keys: Iterable[str]) -> Finished | None:
    """Combine the records of finished files. Return None if another run has just merged them."""
    finished = Finished()
    for key in keys:
        try:
            if not (segment := read_record(store, key, _Segment)):
                return None
        except Damaged as error:
            log.warning("%s, so the files that it lists count as not done.", error)
            continue
        versions = zip(from_text(segment.files), from_text(segment.versions), strict=True)
        finished.add(Finished(dict(versions), set(from_text(segment.unnamed)), segment.has_results))
    return finished
