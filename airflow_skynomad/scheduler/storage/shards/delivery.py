"""This module delivers a shard's results and records which files are finished. Calls block."""

from __future__ import annotations

import hashlib
import tempfile
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from airflow_skynomad.agent.protocol import Mailbox
from airflow_skynomad.agent.shard.records import (
    FILES_INPUT,
    NAMED,
    REPORT,
    UNNAMED,
    Report,
    unpack,
    with_suffix,
)
from airflow_skynomad.checkpoints.checksum import Damaged
from airflow_skynomad.checkpoints.files import upload_file
from airflow_skynomad.checkpoints.manifest import Corrupt, Manifest, read_manifest
from airflow_skynomad.checkpoints.parallel import for_each_object
from airflow_skynomad.checkpoints.records import decode
from airflow_skynomad.checkpoints.restore import restore_files
from airflow_skynomad.checkpoints.results import ResultFile
from airflow_skynomad.checkpoints.store import Missing, Store
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.job import Shard
from airflow_skynomad.scheduler.report.task_log import log
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.scheduler.storage import delivery, listings
from airflow_skynomad.scheduler.storage.shards import claims, finished
from airflow_skynomad.scheduler.storage.shards.records import Delivered, write_record
from airflow_skynomad.scheduler.world import Fleet, Owed

SALVAGE_BYTES = 2**28
"""At most this much of a failed shard's results, or one file, is on the worker's disk at once."""


@dataclass(frozen=True)
class ShardDelivery:
    """This delivers the results of one job of a shard."""

    fleet: Fleet
    journal: Journal
    shard: Shard

    def deliver(self, region: Region, mailbox: Mailbox) -> tuple[delivery.Receipt, dict[str, str]]:
        """Deliver a shard's results. Return a summary, and new names for any that clashed."""
        store, url = self.fleet.store(region), self.journal.output_url
        files = delivery.waiting_results(store, mailbox, Owed.LISTED)
        try:
            report = decode(Report, store.get(mailbox.shard_report))
        except (Missing, Damaged):
            raise Corrupt(f"{store.url}/{mailbox.shard_report} is missing or damaged") from None
        new_names = self._new_names(report.unnamed)
        receipt = delivery.deliver(self.fleet, region, mailbox.results, files, url, new_names)
        self._record(report, has_results=bool(files))
        return receipt, new_names

    def salvage(self, failure: str) -> None:
        """Deliver what a job that did not succeed had finished, from its newest sound snapshot."""
        for saved in self.journal.saved:
            store = self.fleet.store(saved.region)
            try:
                return self._salvage(
                    store, read_manifest(store, saved.checkpoint.manifests[0]), failure
                )
            except Corrupt as error:
                log.warning("A snapshot of shard %d is damaged: %s.", self.shard.index, error)
        return self._record(Report(), has_results=False, failure=failure)

    def _new_names(self, unnamed: Collection[str]) -> dict[str, str]:
        """Return new names for the results whose names another shard or run has taken."""
        shard = self.shard
        taken = claims.taken_names(self._home, shard.prefix, shard.job_name, unnamed)
        suffix = hashlib.sha256(shard.job_name.encode()).hexdigest()[:8]
        return {name: with_suffix(name, suffix) for name in sorted(taken)}

    def _record(self, report: Report, *, has_results: bool, failure: str = "") -> None:
        """Record which files are finished and delivered, which marks the shard's job as over."""
        shard, done = self.shard, unpack(report.done) | unpack(self.shard.done)
        [listing] = (each.listing for each in self.journal.inputs if each.name == FILES_INPUT)
        assert listing
        root, bad = finished.root_of(listing.store_url), {each.index for each in report.set_aside}
        segment = finished.Finished({}, set(map(finished.hash_of, report.unnamed)), has_results)
        try:
            for index, file in enumerate(listings.read_all(self._home, listing)):
                if index in done or index in bad:
                    version = finished.version_of(file) if index in done else finished.SET_ASIDE
                    segment.versions[finished.hash_of(root + file.key)] = version
        except Corrupt as error:
            log.warning("Later runs may do this shard's files again: %s.", error)
        for prefix in filter(None, (shard.finished_prefix, shard.ledger)):
            finished.write_segment(self._home, prefix + shard.job_name, segment)
        delivered = Delivered(shard.round, report.done or shard.done, report.set_aside, failure)
        write_record(self._home, shard.delivered_key, delivered)

    @cached_property
    def _home(self) -> Store:
        return self.fleet.store(self.fleet.home)

    def _salvage(self, store: Store, manifest: Manifest, failure: str) -> None:
        unnamed = [
            path.removeprefix(UNNAMED) for path in manifest.files if path.startswith(UNNAMED)
        ]
        new_names = self._new_names(unnamed)
        names = {UNNAMED + name: new_names.get(name, name) for name in unnamed}
        names |= {p: p.removeprefix(NAMED) for p in manifest.files if p.startswith(NAMED)}
        target = self.fleet.open("output_url", self.journal.output_url)[1]

        def pass_on(paths: list[str]) -> None:
            with tempfile.TemporaryDirectory(prefix="skynomad-") as folder:
                restore_files(store, manifest, paths, Path(folder, "files"))

                def upload(path: str) -> None:
                    upload_file(target, Path(folder, "files", path), names[path], size_of(path))

                for_each_object(upload, paths, size_of)

        def size_of(path: str) -> int:
            return manifest.files[path].size

        paths, size = list[str](), 0
        for path in sorted(names, key=lambda path: manifest.files[path].pieces[:1]):
            if paths and size + size_of(path) > SALVAGE_BYTES:
                pass_on(paths)
                paths, size = [], 0
            paths.append(path)
            size += size_of(path)
        pass_on(paths)
        files = {name: ResultFile(size_of(path), "") for path, name in names.items()}
        delivery.check_if_readable(target, files, is_relayed=True)
        with tempfile.TemporaryDirectory(prefix="skynomad-") as folder:
            restore_files(store, manifest, [REPORT], Path(folder, "files"))
            report = decode(Report, Path(folder, "files", REPORT).read_bytes())
        self._record(
            replace(report, unnamed=tuple(unnamed)), has_results=bool(names), failure=failure
        )
