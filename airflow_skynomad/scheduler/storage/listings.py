"""These functions store an input's list of files in the home bucket, and read it back.

It is kept in pages, so a driver holds only a few thousand names however many files there are.
Every call blocks.
"""

from __future__ import annotations

import hashlib
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from airflow_skynomad.checkpoints.checksum import Damaged
from airflow_skynomad.checkpoints.manifest import Corrupt
from airflow_skynomad.checkpoints.parallel import for_each
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.checkpoints.store import Entry, Missing, Signs, Store
from airflow_skynomad.checkpoints.transfer import BEGUN
from airflow_skynomad.scheduler.state.inputs import Listing

PAGE_FILES = 1000
TIMED_FILES = 100
"""A request to an input's bucket is timed only if the input has more files than this."""


@dataclass(frozen=True)
class _Page:
    files: tuple[Entry, ...]


def describe(source: Store, files: Sequence[Entry]) -> Listing:
    """Return a summary of a list of files: their count, digest and so on. Nothing is stored."""
    is_signable = isinstance(source, Signs) and source.signs_locally()
    seconds = _request_seconds(source, files) if len(files) > TIMED_FILES else 0.0
    return of_some(Listing(source.url, "", 0, 0, "", is_signable, seconds), files)


def of_some(like: Listing, files: Sequence[Entry]) -> Listing:
    """Return a copy of a file list's summary, for other files of the same store."""
    digest = hashlib.sha256(like.store_url.encode())
    for file in files:
        digest.update(f"\0{file.key}\0{file.size}\0{file.checksum}".encode(errors="replace"))
    pages = math.ceil(len(files) / PAGE_FILES)
    return replace(like, digest=digest.hexdigest()[:16], objects=len(files), pages=pages)


def write_pages(home: Store, job_prefix: str, listing: Listing, files: Sequence[Entry]) -> Listing:
    """Store a list of files in pages, and return its summary with their prefix filled in."""
    prefix = f"{job_prefix}listing-{listing.digest}/"

    def write(number: int) -> None:
        page = files[number * PAGE_FILES : (number + 1) * PAGE_FILES]
        home.put(f"{prefix}{number}.json", encode(_Page(tuple(page))))

    home.put(prefix + BEGUN, str(time.time()).encode())
    for_each(write, range(listing.pages))
    return replace(listing, prefix=prefix)


def read_page(home: Store, listing: Listing, number: int) -> tuple[Entry, ...]:
    """Return the files on one page of a stored list, or raise `Corrupt`."""
    key = f"{listing.prefix}{number}.json"
    try:
        return decode(_Page, home.get(key)).files
    except (Missing, Damaged) as error:
        what = "missing" if isinstance(error, Missing) else "damaged"
        raise Corrupt(f"its list {home.url}/{key} is {what}") from None


def read_all(home: Store, listing: Listing) -> Iterator[Entry]:
    """Yield every file of a stored list in order, or raise `Corrupt`."""
    for number in range(listing.pages):
        yield from read_page(home, listing, number)


def _request_seconds(source: Store, files: Sequence[Entry]) -> float:
    """Return the shortest time of three requests, or zero if they fail."""
    times = []
    for file in files[:3]:
        began = time.monotonic()
        try:
            source.size(file.key)
        except Exception:  # The first transfer meets the same error, and reports it.
            return 0.0
        times.append(time.monotonic() - began)
    return round(min(times), 2)
