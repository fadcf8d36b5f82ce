"""This module downloads a job's inputs on one node, while the driver lists them page by page.

`InputPage` describes the exchange between the driver and the nodes.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import os
import shutil
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from airflow_skynomad.agent.prepare.connections import Connections
from airflow_skynomad.agent.prepare.input_paths import READ_ONLY, path_in
from airflow_skynomad.agent.prepare.signed_urls import Absent, DownloadFailed, SignedUrls
from airflow_skynomad.agent.protocol import Boot, InputPage, InputProgress, Source
from airflow_skynomad.checkpoints.checksum import Damaged
from airflow_skynomad.checkpoints.files import download_file
from airflow_skynomad.checkpoints.open import open_store
from airflow_skynomad.checkpoints.parallel import SLOT_BYTES, for_each, for_each_object
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.checkpoints.store import Missing, Store, rewrite_gap_seconds

PAGES_AT_ONCE = 4
PART_BYTES = 64 * 2**20
"""A larger file is downloaded in parallel parts, since one connection cannot fill the network."""
PATIENCE_SECONDS = 60.0
REFUSAL_PATIENCE_SECONDS = 3.0
"""Both timeouts are short, because the driver can still copy what the machine cannot read."""
REPEAT_SECONDS = 30.0
_STREAM_BYTES = 3 * SLOT_BYTES
"""A streamed download needs little memory, so it counts as at most this size in the limit."""


class _Request(NamedTuple):
    page: InputPage
    size: int
    make: Callable[[], None]


@dataclass
class _Listing:
    prefix: str
    pages: int
    read: set[int] = field(default_factory=set)
    failures: dict[str | None, str] = field(default_factory=dict)
    """Errors are kept by source, so copies are still tried after reading the originals failed."""

    @property
    def first_unread(self) -> int:
        return next(number for number in itertools.count() if number not in self.read)


class PageReader:
    """A page reader downloads the input files that the driver lists, and reports its progress.

    If the driver lists an input again, the new list gets its own folder, so that the two never mix.
    """

    def __init__(self, store: Store, boot: Boot, folder: Path) -> None:
        self._store, self._mailbox, self._rank = store, boot.mailbox, boot.rank or 0
        self._folder = folder
        self._connections = Connections()
        self._open = functools.cache(open_store)
        self._seen: set[str] = set()
        self._listings: dict[str, _Listing] = {}
        self._reported, self._reported_at = InputProgress(), -math.inf

    def read_some(self) -> bool:
        """Download the next few pages of listed files, and return whether there were any."""
        pages = self._next_pages()
        requests = itertools.chain.from_iterable(itertools.starmap(self._requests, pages.items()))
        for_each_object(self._make, requests, lambda request: request.size)
        for page in pages.values():
            if not self._has_failed(page):
                for source in page.files:
                    self._path(page, source).chmod(READ_ONLY)
                self._listings[page.listing].read.add(page.number)
        self._report()
        return bool(pages)

    def close(self, keep: Collection[str]) -> dict[str, Path]:
        """Return the folder of each complete input whose prefix is in `keep`. Delete the others."""
        self._connections.close()
        whole = {
            listing.prefix: self._folder / name
            for name, listing in self._listings.items()
            if len(listing.read) == listing.pages and listing.prefix in keep
        }
        for folder in {self._folder / name for name in self._listings}.difference(whole.values()):
            shutil.rmtree(folder, ignore_errors=True)
        return whole

    def _next_pages(self) -> dict[str, InputPage]:
        """Return the next few pages of the file list whose files are not downloaded yet, by key."""
        listed = {entry.key for entry in self._store.list(self._mailbox.input_pages)}
        unseen, pages = iter(sorted(listed - self._seen)), dict[str, InputPage]()
        while not pages and (keys := list(itertools.islice(unseen, PAGES_AT_ONCE))):
            for key, page in sorted(self._read_pages(keys).items()):
                listing = self._listings.setdefault(page.listing, _Listing(page.prefix, page.pages))
                # A page may be offered both in place and as copies. The second waits its turn.
                taken = {(each.listing, each.number) for each in pages.values()}
                if (page.listing, page.number) not in taken:
                    self._seen.add(key)
                    if not (page.number in listing.read or self._has_failed(page)):
                        pages[key] = page
        return pages

    def _read_pages(self, keys: list[str]) -> dict[str, InputPage]:
        """Read pages of the file list. Skip missing or damaged ones, which the driver rewrites."""
        pages = {}

        def read(key: str) -> None:
            with contextlib.suppress(Missing, Damaged):
                pages[key] = decode(InputPage, self._store.get(key))

        for_each(read, keys)
        return pages

    def _requests(self, key: str, page: InputPage) -> Iterator[_Request]:
        def read_again() -> tuple[Source, ...]:
            return self._read_pages([key]).get(key, page).files

        urls = SignedUrls(
            self._connections, page.files, read_again, PATIENCE_SECONDS, REFUSAL_PATIENCE_SECONDS
        )
        parents = set[Path]()
        for source in page.files:
            path = self._path(page, source)
            if path.parent not in parents:
                path.parent.mkdir(parents=True, exist_ok=True)
                parents.add(path.parent)
            if not source.url:
                yield _Request(page, source.size, functools.partial(self._get, page, source, path))
                continue
            for start in range(0, max(1, source.size), PART_BYTES):
                fetch = functools.partial(_fetch_part, urls, source, path, start)
                yield _Request(page, min(source.size, _STREAM_BYTES), fetch)

    def _make(self, request: _Request) -> None:
        page = request.page
        try:
            if not self._has_failed(page):
                request.make()
        except DownloadFailed as error:
            self._listings[page.listing].failures.setdefault(page.store_url, str(error))

    def _get(self, page: InputPage, source: Source, path: Path) -> None:
        try:
            if page.store_url:
                download_file(self._open(page.store_url), source.key, path, source.size)
            else:
                download_file(self._store, page.prefix + source.key, path, source.size)
        except Missing:
            raise Absent(source.key, "is missing from its source") from None
        except Exception as error:  # After any SDK's error, the driver copies the files instead.
            why = f"could not be read with the machine's identity: {error}"
            raise DownloadFailed(source.key, why) from None
        if (size := path.stat().st_size) != source.size:
            raise Absent(source.key, f"has {size} bytes at its source, not {source.size}")

    def _has_failed(self, page: InputPage) -> bool:
        return page.store_url in self._listings[page.listing].failures

    def _path(self, page: InputPage, source: Source) -> Path:
        return path_in(self._folder, f"{page.listing}/{source.key}")

    def _report(self) -> None:
        """Write this node's progress when it changes, and periodically in case it was lost."""
        listings = self._listings.items()
        progress = InputProgress(
            {name: each.first_unread for name, each in listings},
            {name: why for name, each in listings for url, why in each.failures.items() if url},
        )
        is_news = progress != self._reported
        gap = rewrite_gap_seconds(self._store) if is_news else REPEAT_SECONDS
        if listings and time.monotonic() >= self._reported_at + gap:
            self._store.put(self._mailbox.input_progress(self._rank), encode(progress))
            self._reported, self._reported_at = progress, time.monotonic()


def _fetch_part(urls: SignedUrls, source: Source, path: Path, start: int) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o644)
    try:
        urls.download(source, descriptor, start, min(start + PART_BYTES, source.size))
    finally:
        os.close(descriptor)
