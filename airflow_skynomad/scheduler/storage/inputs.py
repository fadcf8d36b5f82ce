"""This module lists a job's inputs before any launch, and chooses how each reaches a machine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from airflow_skynomad.agent.protocol import SEED_INPUT, Mailbox
from airflow_skynomad.checkpoints.manifest import Corrupt
from airflow_skynomad.checkpoints.store import Entry
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.report.task_log import log
from airflow_skynomad.scheduler.state.inputs import Input, Listing
from airflow_skynomad.scheduler.state.moves import is_in_place
from airflow_skynomad.scheduler.storage import listings
from airflow_skynomad.scheduler.storage.input_files import list_input
from airflow_skynomad.scheduler.storage.input_transfer import CannotRead, InputTransfer
from airflow_skynomad.scheduler.storage.shards import assignments
from airflow_skynomad.scheduler.storage.transfers import Offload
from airflow_skynomad.scheduler.world import Arrival, Fleet, Survey


@dataclass(frozen=True)
class Inputs:
    """This lists a job's input files, and brings them to its machines."""

    fleet: Fleet
    offload: Offload

    async def survey(self, name: str, url: str) -> Survey:
        argument = "resume_from" if name == SEED_INPUT else f"inputs[{name!r}]"

        def survey() -> Survey:
            cloud, _ = self.fleet.open(argument, url)
            try:
                source, files = list_input(argument, url, lambda u: self.fleet.open(argument, u)[1])
                data = Input(name, url, cloud.locate(url), sum(file.size for file in files))
                return Survey(data, listings.describe(source, files), files)
            except SkyNomadError:
                raise
            except Exception as error:
                raise SkyNomadError(f"{argument}={url!r} cannot be read: {error}") from error

        return await self.offload(survey)

    async def record(self, job_prefix: str, survey: Survey) -> Listing:
        def write() -> Listing:
            home = self.fleet.store(self.fleet.home)
            return listings.write_pages(home, job_prefix, survey.listing, survey.files)

        return await self.offload(write)

    async def transfer(
        self, data: Input, target: Region, mailbox: Mailbox, num_nodes: int
    ) -> Arrival:
        if data.listing:
            try:
                return await self._bring(data, data.listing, target, mailbox, num_nodes)
            except Corrupt as error:
                log.warning("The input %s is listed again: %s.", data.name, error)
        listing = await self.record(mailbox.prefix, await self.survey(data.name, data.url))
        return await self._bring(data, listing, target, mailbox, num_nodes)

    async def transfer_files(
        self, data: Input, done: str, target: Region, mailbox: Mailbox
    ) -> Arrival:
        assert data.listing
        whole = data.listing

        def assign() -> list[Entry]:
            home, ours = self.fleet.store(self.fleet.home), self.fleet.store(target)
            return assignments.assign(home, whole, done, ours, mailbox)

        async def bring(files: Sequence[Entry]) -> Arrival:
            listing = await self.offload(lambda: listings.of_some(whole, files))
            listing = await self.record(mailbox.prefix, Survey(data, listing, files))
            return await self._bring(data, listing, target, mailbox, 1)

        pending = await self.offload(assign)
        try:
            return await bring(pending)
        except Corrupt as error:
            log.warning("The shard's files are looked up again: %s.", error)
        source = await self.offload(lambda: self.fleet.open("files", whole.store_url)[1])
        return await bring(await self.offload(lambda: assignments.as_they_are_now(source, pending)))

    async def _bring(
        self, data: Input, listing: Listing, target: Region, mailbox: Mailbox, num_nodes: int
    ) -> Arrival:
        def prepare() -> InputTransfer:
            source = self.fleet.open(f"inputs[{data.name!r}]", listing.store_url)[1]
            home, ours = self.fleet.store(self.fleet.home), self.fleet.store(target)
            return InputTransfer(listing, data.prefix, home, source, ours, mailbox, self.offload)

        transfer = await self.offload(prepare)
        if is_in_place(data, target) and transfer.can_be_read:
            try:
                await transfer.have_read(num_nodes)
                return Arrival(listing, None)
            except CannotRead as why:
                log.info(
                    "The input %s cannot be read in place, so it is copied: %s", data.name, why
                )
        is_one_account = data.region.shares_account(target)
        return Arrival(listing, await transfer.copy(is_one_account=is_one_account))
