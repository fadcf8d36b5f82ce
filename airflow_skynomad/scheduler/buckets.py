"""The journal and the channel to the agents, over real stores."""

from __future__ import annotations

import asyncio
import time
import uuid
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeVar

from airflow_skynomad.agent.protocol import Mailbox, Orders, Status
from airflow_skynomad.checkpoints import transfer
from airflow_skynomad.checkpoints.head import Head, read_head, seal
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.checkpoints.store import Missing, Store
from airflow_skynomad.clouds.interface import Cloud
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.journal import Journal, dump, journal_key, parse
from airflow_skynomad.scheduler.world import Fleet, World

T = TypeVar("T")


class Offload(Protocol):
    """Runs a blocking call without blocking the event loop."""

    def __call__(self, call: Callable[[], T], /) -> Awaitable[T]: ...


def real_world(clouds: Sequence[Cloud]) -> World:
    fleet = Fleet(clouds)
    buckets = Buckets(fleet, asyncio.to_thread)
    return World(fleet, buckets, buckets, time.time, lambda: uuid.uuid4().hex)


@dataclass(frozen=True)
class Buckets:
    """Both `Journals` and `Channel`."""

    fleet: Fleet
    offload: Offload

    async def load(self, job: str) -> tuple[Journal, str] | None:
        def load(store: Store) -> tuple[Journal, str] | None:
            key = journal_key(job)
            found = store.read(key)
            return (parse(found.data, f"{store.url}/{key}"), found.version) if found else None

        return await self._in(self.fleet.home, load)

    async def save(self, journal: Journal, version: str | None) -> str:
        key, data = journal_key(journal.key), dump(journal)
        return await self._in(self.fleet.home, lambda store: store.swap(key, data, version))

    async def bucket_url(self, region: Region) -> str:
        return await self._in(region, lambda store: store.url)

    async def ship(self, region: Region, prefix: str, workdir: Path) -> str:
        try:
            return await self._in(region, lambda s: transfer.save_folder(s, prefix, workdir))
        except transfer.TooLarge as error:
            raise BadArgument(str(error)) from error

    async def carry(self, source: Region, target: Region, manifests: Sequence[str]) -> int:
        return await self._in(
            target, lambda store: transfer.copy_snapshots(self._store(source), store, manifests)
        )

    async def order(self, region: Region, mailbox: Mailbox, orders: Orders) -> None:
        await self._in(region, lambda store: store.put(mailbox.orders, encode(orders)))

    async def status(self, region: Region, mailbox: Mailbox, rank: int) -> Status | None:
        data = await self._get(region, mailbox.status(rank))
        return None if data is None else decode(Status, data)

    async def log(self, region: Region, mailbox: Mailbox, rank: int, segment: int) -> str | None:
        data = await self._get(region, mailbox.log(rank, segment))
        return None if data is None else data.decode(errors="replace")

    async def head(self, region: Region, mailbox: Mailbox) -> Head:
        return await self._in(region, lambda store: read_head(store, mailbox.head))

    async def seal(self, region: Region, mailbox: Mailbox) -> Head:
        return await self._in(region, lambda store: seal(store, mailbox.head))

    async def check_output(self, url: str) -> None:
        def check() -> None:
            store, key = self._open(url), f".skynomad-{uuid.uuid4().hex}"
            try:
                store.put(key, b"")
            except Exception as error:
                raise BadArgument(f"output_url={url!r} cannot be written to: {error}") from error
            store.delete([key])

        await self.offload(check)

    async def deliver(self, region: Region, mailbox: Mailbox, url: str) -> None:
        await self._in(
            region, lambda store: transfer.copy_objects(store, mailbox.results, self._open(url), "")
        )

    async def erase(self, region: Region, prefix: str) -> None:
        await self._in(region, lambda store: transfer.delete_prefix(store, prefix))

    def _store(self, region: Region) -> Store:
        return self.fleet.cloud_of(region).store(region)

    def _open(self, url: str) -> Store:
        for cloud in self.fleet.clouds:
            if store := cloud.open(url):
                return store
        example = self._store(self.fleet.home).url
        raise BadArgument(
            f"output_url={url!r} is on none of the placements' clouds. Give a URL like {example}."
        )

    async def _in(self, region: Region, call: Callable[[Store], T]) -> T:
        return await self.offload(lambda: call(self._store(region)))

    async def _get(self, region: Region, key: str) -> bytes | None:
        try:
            return await self._in(region, lambda store: store.get(key))
        except Missing:
            return None
