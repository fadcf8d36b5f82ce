"""This module copies data to a new machine's region. The bytes never pass through Airflow."""

from __future__ import annotations

import asyncio
import contextlib
import hashlib
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

from airflow_skynomad.agent.protocol import Mailbox, Pull, Source
from airflow_skynomad.checkpoints.manifest import Corrupt, read_manifest
from airflow_skynomad.checkpoints.records import encode
from airflow_skynomad.checkpoints.sizes import list_sizes
from airflow_skynomad.checkpoints.store import CannotCopy, Missing, Store
from airflow_skynomad.scheduler.storage.cpu_share import for_each_paced

T = TypeVar("T")

URL_SECONDS = 3600
RESIGN_SECONDS = 480
"""URLs are signed again this often, since temporary credentials may expire in ten minutes."""
PULL_POLL_SECONDS = 1.0


class Offload(Protocol):
    """An offload runs a blocking call without blocking the event loop."""

    def __call__(self, call: Callable[[], T], /) -> Awaitable[T]: ...


class Item(NamedTuple):
    """An item is one object to copy, with its key in the source and in the target."""

    source_key: str
    key: str
    size: int


@dataclass(frozen=True)
class Transfer:
    """A transfer copies a set of objects from one bucket to another."""

    source: Store
    target: Store
    objects: Sequence[Item]
    last: Sequence[Item] = ()
    """These manifests are copied only after all the other objects have arrived."""

    @property
    def size_bytes(self) -> int:
        return sum(item.size for item in [*self.objects, *self.last])

    async def carry_out(self, mailbox: Mailbox, offload: Offload, *, is_one_account: bool) -> None:
        # One account's credentials need not reach another's bucket, even in the same cloud.
        if is_one_account:
            with contextlib.suppress(CannotCopy):
                return await offload(self.copy)
        return await self.have_pulled(mailbox, offload)

    def copy(self) -> None:
        """Copy the objects on the server's side, within one cloud."""

        def copy(item: Item) -> None:
            self.target.copy_from(self.source, item.source_key, item.key)

        try:
            for items in (self.objects, self.last):
                for_each_paced(copy, items, lambda item: item.size)
        except Missing as error:
            raise Corrupt(f"{error} is missing from {self.source.url}") from None

    async def have_pulled(self, mailbox: Mailbox, offload: Offload) -> None:
        """Have the waiting machine fetch the objects by signed URLs, and wait until it has."""
        if not (self.objects or self.last):
            return
        keys = "\0".join(f"{item.key}\0{item.size}" for item in [*self.objects, *self.last])
        name = mailbox.pulls + hashlib.sha256(keys.encode()).hexdigest()[:16]
        while True:
            await offload(lambda: self.target.put(f"{name}.json", encode(self._signed())))
            for _ in range(int(RESIGN_SECONDS / PULL_POLL_SECONDS)):
                if answer := await offload(lambda: self.target.read(f"{name}.done")):
                    await offload(lambda: self.target.delete([f"{name}.json"]))
                    if answer.data:
                        raise Corrupt(answer.data.decode(errors="replace"))
                    return
                await asyncio.sleep(PULL_POLL_SECONDS)

    def _signed(self) -> Pull:
        urls: dict[str, str] = {}

        def sign(item: Item) -> None:
            urls[item.key] = self.source.signed_url(item.source_key, URL_SECONDS)

        # In parallel, since signing without a private key takes a request.
        for_each_paced(sign, [*self.objects, *self.last], lambda _: 0)
        objects, last = (
            tuple(Source(item.key, urls[item.key], item.size) for item in items)
            for items in (self.objects, self.last)
        )
        return Pull(objects, last, is_all_lacking=True)


def snapshot_transfer(source: Store, target: Store, manifests: Sequence[str]) -> Transfer:
    """Return a transfer of only those objects of the snapshots that `target` lacks."""
    least_bytes, layers = Counter[str](), set[str]()
    for manifest in (read_manifest(source, key) for key in manifests):
        layers.update(*(layer.keys for layer in manifest.layers))
        for piece in (piece for file in manifest.files.values() for piece in file.pieces):
            least_bytes[piece.blob] = max(least_bytes[piece.blob], piece.offset + piece.size)
    wanted = [*least_bytes, *layers, *manifests]
    sizes, present = (list_sizes(store, wanted) for store in (source, target))
    # A truncated object must not replace a good copy in the target, which may still be needed.
    if short := [key for key, least in least_bytes.items() if sizes.get(key, least) < least]:
        raise Corrupt(f"{min(short)} is cut short in {source.url}")
    # Each layer has just been read, so one of its copies is sound.
    blobs = least_bytes.keys() | (layers & sizes.keys())

    def lacking(keys: Sequence[str]) -> list[Item]:
        if absent := set(keys) - sizes.keys():
            raise Corrupt(f"{min(absent)} is missing from {source.url}")
        return [Item(key, key, sizes[key]) for key in keys if present.get(key) != sizes[key]]

    return Transfer(source, target, lacking(sorted(blobs)), lacking(manifests))
