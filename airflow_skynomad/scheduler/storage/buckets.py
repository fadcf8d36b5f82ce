"""This module stores journals and talks to agents through real buckets."""

from __future__ import annotations

import contextlib
import time
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from airflow_skynomad.agent.protocol import SEED_INPUT, Action, Mailbox, Orders, Status
from airflow_skynomad.checkpoints import transfer
from airflow_skynomad.checkpoints.checksum import Damaged
from airflow_skynomad.checkpoints.head import Head, mend_head, seal
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.checkpoints.store import Missing, Store, Versioned
from airflow_skynomad.checkpoints.upload import unique_prefix
from airflow_skynomad.clouds.calls import in_spare_thread, in_thread
from airflow_skynomad.clouds.interface import Cloud
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.limits import VARIABLES, check_size
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.job import CONNECTION
from airflow_skynomad.scheduler.report import log_files, task_log
from airflow_skynomad.scheduler.state.inputs import Input, Listing
from airflow_skynomad.scheduler.state.journal import Journal, Seed, dump, journal_key
from airflow_skynomad.scheduler.state.kept_log import Segment, Source
from airflow_skynomad.scheduler.storage import delivery, journals, seeds
from airflow_skynomad.scheduler.storage.inputs import Inputs
from airflow_skynomad.scheduler.storage.purge import purge_secrets
from airflow_skynomad.scheduler.storage.shards.delivery import ShardDelivery
from airflow_skynomad.scheduler.storage.transfers import Offload, snapshot_transfer
from airflow_skynomad.scheduler.world import Arrival, Fleet, Owed, Survey, World

T = TypeVar("T")


def real_world(
    clouds: Sequence[Cloud], secret: Callable[[str], str | None], ask: Offload | None = None
) -> World:
    """Return a `World` that uses real clouds, real buckets and the wall clock."""
    fleet = Fleet(clouds)
    buckets, spare = Buckets(fleet, in_thread, secret, ask), Buckets(fleet, in_spare_thread, secret)
    return World(
        fleet,
        journals=buckets,
        channel=buckets,
        now=time.time,
        new_id=lambda: uuid.uuid4().hex,
        real_supplies=buckets,
        notes=spare,
        logs=spare,
    )


@dataclass(frozen=True)
class Buckets:
    """This implements `Journals`, `Channel`, `Supplies`, `Notes` and `Logs` on real buckets."""

    fleet: Fleet
    offload: Offload
    secret: Callable[[str], str | None]
    """This blocking function returns the secret for a key, or None."""
    ask: Offload | None = None
    """If this is set, secrets are looked up through it, and otherwise through `offload`."""
    _backed_up: dict[str, Hashable] = field(default_factory=dict, init=False, compare=False)
    """This holds, for each job, the facts in the last backup that this object wrote."""

    async def load(self, job: str) -> tuple[Journal, str] | None:
        return await self._in(self.fleet.home, lambda store: journals.read_journal(store, job))

    async def load_backup(self, job: str) -> Journal | None:
        return await self._in(self.fleet.home, lambda store: journals.read_backup(store, job))

    async def unused_generation(self, job: str) -> int:
        return await self._in(self.fleet.home, lambda s: journals.unused_generation(s, job))

    async def save(self, journal: Journal, version: str | None) -> str:
        job, data, facts = journal.key, dump(journal), journals.backed_up_facts(journal)
        generation, revision = journal.generation, journal.revision

        def save(store: Store) -> str:
            written = store.swap(journal_key(job), data, version)
            if facts and facts != self._backed_up.get(job):
                journals.write_backup(store, job, generation, revision, data)
                self._backed_up[job] = facts
            return written

        return await self._in(self.fleet.home, save)

    async def read_note(self, key: str) -> Versioned | None:
        return await self._in(self.fleet.home, lambda store: store.read(key))

    async def swap_note(self, key: str, data: bytes, version: str | None) -> str:
        return await self._in(self.fleet.home, lambda store: store.swap(key, data, version))

    async def append(self, key: str, offset: int, text: str) -> bool:
        return await self._in(self.fleet.home, lambda s: log_files.append(s, key, offset, text))

    async def segments(self, source: Source, *, to_the_end: bool) -> list[Segment]:
        return await self._in(
            source.region, lambda s: log_files.next_segments(s, source, to_the_end=to_the_end)
        )

    async def bucket_url(self, region: Region) -> str:
        return await self._in(region, lambda store: store.url)

    async def ship(self, region: Region, prefix: str, workdir: Path) -> str:
        try:
            return await self._in(region, lambda s: transfer.save_folder(s, prefix, workdir))
        except transfer.TooLarge as error:
            raise BadArgument(str(error)) from error

    async def transfer(
        self, source: Region, target: Region, manifests: Sequence[str], mailbox: Mailbox
    ) -> int:
        planned = await self._in(
            target, lambda store: snapshot_transfer(self.fleet.store(source), store, manifests)
        )
        await planned.carry_out(mailbox, self.offload, is_one_account=source.shares_account(target))
        return planned.size_bytes

    async def survey(self, name: str, url: str) -> Survey:
        return await self._inputs.survey(name, url)

    async def record(self, job_prefix: str, survey: Survey) -> Listing:
        return await self._inputs.record(job_prefix, survey)

    async def seed(self, source: str, job_prefix: str) -> Seed:
        prefix = f"{job_prefix}seed/"
        if seeds.names_a_job(source):
            saved = await self.offload(lambda: seeds.copy_checkpoint(self.fleet, source, prefix))
            return Seed(source, saved=saved)
        survey = await self.survey(SEED_INPUT, source)
        listing = await self.record(job_prefix, survey)
        return Seed(
            source, files=replace(survey.data, prefix=unique_prefix(prefix), listing=listing)
        )

    async def transfer_input(
        self, data: Input, target: Region, mailbox: Mailbox, num_nodes: int
    ) -> Arrival:
        return await self._inputs.transfer(data, target, mailbox, num_nodes)

    async def transfer_files(
        self, data: Input, done: str, target: Region, mailbox: Mailbox
    ) -> Arrival:
        return await self._inputs.transfer_files(data, done, target, mailbox)

    async def check_secrets(self, keys: Mapping[str, str]) -> None:
        await self._secrets(keys)

    async def give_secrets(self, region: Region, mailbox: Mailbox, keys: Mapping[str, str]) -> None:
        values = encode(await self._secrets(keys))
        await self._in(region, lambda store: store.put(mailbox.secrets, values))

    async def order(self, region: Region, mailbox: Mailbox, orders: Orders) -> None:
        def advance(store: Store) -> None:
            # Orders only go forward, so a driver that stalled cannot take back its successor's.
            found, actions = store.read(mailbox.orders), list(Action)
            given = Action.PREPARE
            with contextlib.suppress(Damaged):
                given = decode(Orders, found.data).action if found else given
            if actions.index(orders.action) >= actions.index(given):
                store.swap(mailbox.orders, encode(orders), found.version if found else None)

        await self._in(region, advance)

    async def status(self, region: Region, mailbox: Mailbox, rank: int) -> Status | None:
        data = await self._get(region, mailbox.status(rank))
        return None if data is None else decode(Status, data)

    async def log(self, region: Region, mailbox: Mailbox, rank: int, segment: int) -> str | None:
        data = await self._get(region, mailbox.log(rank, segment))
        return None if data is None else data.decode(errors="replace")

    async def head(self, region: Region, mailbox: Mailbox) -> Head:
        damage: list[str] = []
        head = await self._in(region, lambda store: mend_head(store, mailbox.head, damage.append))
        for why in damage:
            task_log.damaged(f"{mailbox.head} in {region.name}", why, "Its backup is used.")
        return head

    async def seal(self, region: Region, mailbox: Mailbox) -> Head:
        def seal_and_clear(store: Store) -> Head:
            head = seal(store, mailbox.head)
            purge_secrets(store, [mailbox.secrets])
            try:
                store.delete([mailbox.secrets, *(e.key for e in store.list(mailbox.pulls))])
            except Exception:  # A bucket that refuses deletes must not hold the job for ever.
                store.put(mailbox.secrets, b"{}")
            return head

        return await self._in(region, seal_and_clear)

    async def check_output(self, url: str) -> None:
        def check() -> None:
            store, key = self.fleet.open("output_url", url)[1], f".skynomad-{uuid.uuid4().hex}"
            try:
                store.put(key, b"")
            except Exception as error:
                raise BadArgument(f"output_url={url!r} cannot be written to: {error}") from error
            store.delete([key])

        await self.offload(check)

    async def deliver(
        self, region: Region, mailbox: Mailbox, url: str, owed: Owed
    ) -> tuple[Region, int]:
        def deliver(store: Store) -> delivery.Receipt:
            files = delivery.waiting_results(store, mailbox, owed)
            return delivery.deliver(self.fleet, region, mailbox.results, files, url, {})

        receipt = await self._in(region, deliver)
        if receipt.unreadable:
            task_log.not_read_back(url, receipt.unreadable)
        if others := receipt.others:
            task_log.other_files(url, others, has_more=len(others) == delivery.MOST_OTHERS)
        return receipt.region, receipt.size_bytes

    async def deliver_shard(
        self, region: Region, mailbox: Mailbox, journal: Journal
    ) -> tuple[Region, int]:
        assert journal.spec.shard
        shard = ShardDelivery(self.fleet, journal, journal.spec.shard)
        receipt, new_names = await self.offload(lambda: shard.deliver(region, mailbox))
        if receipt.unreadable:
            task_log.not_read_back(journal.output_url, receipt.unreadable)
        if new_names:
            task_log.renamed(new_names)
        return receipt.region, receipt.size_bytes

    async def erase(self, region: Region, prefix: str) -> None:
        await self._in(region, lambda store: transfer.delete_prefix(store, prefix))

    async def in_bucket(self, region: Region, call: Callable[[Store], T]) -> T:
        return await self._in(region, call)

    @property
    def _inputs(self) -> Inputs:
        return Inputs(self.fleet, self.offload)

    async def _secrets(self, keys: Mapping[str, str]) -> dict[str, str]:
        return await (self.ask or self.offload)(lambda: self._look_up(keys))

    def _look_up(self, keys: Mapping[str, str]) -> dict[str, str]:
        values = {}
        for name, key in keys.items():
            # No message has the key, which may be the secret itself, given by mistake.
            try:
                value = self.secret(key)
            except SkyNomadError:
                raise
            except Exception as error:
                kind = type(error).__name__
                raise RuntimeError(f"Looking up secrets[{name!r}] raised {kind}.") from None
            if value is None and key.startswith(CONNECTION):
                raise BadArgument(
                    f"secrets[{name!r}] names a connection that does not exist, or a field of it "
                    "that is empty."
                ).unless_an_outage()
            if value is None:
                raise BadArgument(
                    f"secrets[{name!r}] names an Airflow Variable that does not exist. Give a "
                    "Variable's key, and not the secret itself."
                ).unless_an_outage()
            values[name] = value
        check_size("The value of secrets", values, VARIABLES)
        return values

    async def _in(self, region: Region, call: Callable[[Store], T]) -> T:
        return await self.offload(lambda: call(self.fleet.store(region)))

    async def _get(self, region: Region, key: str) -> bytes | None:
        try:
            return await self._in(region, lambda store: store.get(key))
        except Missing:
            return None
