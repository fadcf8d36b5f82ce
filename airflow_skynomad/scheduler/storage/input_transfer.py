"""This module sends an input to a launch, one page of up to 1,000 files at a time."""

from __future__ import annotations

import asyncio
import contextlib
import hashlib
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from airflow_skynomad.agent.protocol import InputPage, InputProgress, Mailbox, Source, Status
from airflow_skynomad.checkpoints.checksum import Damaged
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.checkpoints.store import Entry, Missing, Signs, Store
from airflow_skynomad.checkpoints.transfer import delete_prefix
from airflow_skynomad.scheduler.background import discard
from airflow_skynomad.scheduler.state.inputs import Listing
from airflow_skynomad.scheduler.storage.cpu_share import paced
from airflow_skynomad.scheduler.storage.listings import read_page
from airflow_skynomad.scheduler.storage.transfers import (
    PULL_POLL_SECONDS,
    RESIGN_SECONDS,
    URL_SECONDS,
    Item,
    Offload,
    Transfer,
)

PAGES_AHEAD = 12
"""At most this many pages of file names are sent ahead of what the slowest node has read."""
COPIES_AT_ONCE = 2
PULLS_AT_ONCE = 4
"""Files are fetched for this many pages at once, so that a slow file delays no other page."""
_FIRST_POLL_SECONDS = 0.05


class CannotRead(Exception):
    """A node cannot read an input in place, so the input must be copied."""


@dataclass(frozen=True)
class InputTransfer:
    """This brings an input's listed files to one launch. A new driver can safely restart it."""

    listing: Listing
    prefix: str
    """The input's copies go under this prefix in `target`."""
    home: Store
    source: Store
    target: Store
    mailbox: Mailbox
    offload: Offload

    @property
    def can_be_read(self) -> bool:
        """Return whether a machine can read the source store directly."""
        return isinstance(self.source, Signs)

    async def have_read(self, num_nodes: int) -> None:
        """Return once every node has read the input in place, or raise `CannotRead`."""
        now = asyncio.get_running_loop().time
        offered_at: dict[int, float] = {}
        pause = _FIRST_POLL_SECONDS
        try:
            while (read := await self.offload(partial(self._read, num_nodes))) < self.listing.pages:
                due = [
                    number
                    for number in range(read, min(read + PAGES_AHEAD, self.listing.pages))
                    if number not in offered_at or now() - offered_at[number] >= RESIGN_SECONDS
                ]
                for number in due:
                    offered_at[number], pause = now(), _FIRST_POLL_SECONDS
                    await self.offload(partial(self._offer_in_place, number))
                await asyncio.sleep(pause)
                pause = min(2 * pause, PULL_POLL_SECONDS)
        except CannotRead:
            await self.offload(self._withdraw_urls)
            raise
        await self.offload(self._withdraw_urls)

    async def copy(self, *, is_one_account: bool) -> int:
        """Copy the files that `target` lacks, and return their size. Nodes fetch each copied page.

        Raises `Corrupt` if the listing is lost, or names a file that its source no longer has.
        """
        present = await self.offload(lambda: {e.key: e.size for e in self.target.list(self.prefix)})

        async def copy_page(number: int) -> int:
            files = await self.offload(partial(read_page, self.home, self.listing, number))
            items = [Item(file.key, self.prefix + file.key, file.size) for file in files]
            lacking = [item for item in items if present.get(item.key) != item.size]
            transfer = Transfer(self.source, self.target, lacking)
            await transfer.carry_out(self.mailbox, self.offload, is_one_account=is_one_account)
            await self.offload(partial(self._offer_copies, number, files))
            return transfer.size_bytes

        running, size_bytes = deque[asyncio.Task[int]](), 0
        try:
            for number in range(self.listing.pages):
                if len(running) == (COPIES_AT_ONCE if is_one_account else PULLS_AT_ONCE):
                    size_bytes += await running.popleft()
                running.append(asyncio.create_task(copy_page(number)))
            while running:
                size_bytes += await running.popleft()
        finally:
            for task in running:
                discard(task)
        return size_bytes

    @property
    def _name(self) -> str:
        """Return a name for this transfer that differs even between inputs with the same files."""
        return hashlib.sha256(f"{self.prefix}\0{self.listing.digest}".encode()).hexdigest()[:16]

    def _read(self, num_nodes: int) -> int:
        """Return how many pages of the input's files the slowest node has read."""
        least = self.listing.pages
        for rank in range(num_nodes):
            progress = InputProgress()
            with contextlib.suppress(Missing, Damaged):  # A node soon writes it again.
                progress = decode(InputProgress, self.target.get(self.mailbox.input_progress(rank)))
            if why := progress.failures.get(self._name):
                raise CannotRead(why)
            if not progress.pages and self._is_of_an_earlier_release(rank):
                raise CannotRead("an earlier release launched the machine")
            least = min(least, progress.pages.get(self._name, 0))
        return least

    def _is_of_an_earlier_release(self, rank: int) -> bool:
        with contextlib.suppress(Missing, Damaged):
            return not decode(Status, self.target.get(self.mailbox.status(rank))).reads_pages
        return False

    def _offer_in_place(self, number: int) -> None:
        files, urls = read_page(self.home, self.listing, number), dict[str, str]()

        def sign(file: Entry) -> None:
            urls[file.key] = self.source.signed_url(file.key, URL_SECONDS)

        if self.listing.is_signable:
            sign_in_turn = paced(sign, len(files))
            for file in files:
                sign_in_turn(file)
        sources = [Source(f.key, urls.get(f.key, ""), f.size, f.checksum) for f in files]
        self._offer("in-place", number, sources, self.source.url)

    def _offer_copies(self, number: int, files: Sequence[Entry]) -> None:
        self._offer("copied", number, [Source(file.key, "", file.size) for file in files], None)

    def _offer(self, kind: str, number: int, files: list[Source], store_url: str | None) -> None:
        page = InputPage(
            self.prefix, self._name, number, self.listing.pages, tuple(files), store_url
        )
        self.target.put(f"{self._pages(kind)}{number:06}", encode(page))

    def _withdraw_urls(self) -> None:
        with contextlib.suppress(Exception):  # The URLs expire, and go at the launch's end.
            delete_prefix(self.target, self._pages("in-place"))

    def _pages(self, kind: str) -> str:
        return f"{self.mailbox.input_pages}{self._name}-{kind}-"
