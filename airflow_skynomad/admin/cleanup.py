"""Finds and deletes leftover machines and data. Every call blocks.

It deletes only what a job's records prove to be unused, and reports the rest.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from typing import Literal

from airflow_skynomad.admin import orphans, stale
from airflow_skynomad.admin.listing import Listing, Record, Site, list_regions
from airflow_skynomad.checkpoints.store import Conflict, Store
from airflow_skynomad.clouds.interface import ListableCloud, Tagged
from airflow_skynomad.scheduler.report.task_log import when
from airflow_skynomad.scheduler.state.journal import Journal, journal_key

_NO_JOURNAL = "no journal in these buckets speaks for it"


class Fate(StrEnum):
    """A `Fate` says what clean-up did with a leftover."""

    FOUND = "found"
    """It can be deleted, but this is a dry run."""
    DELETED = "deleted"
    LEFT = "left"
    PROBLEM = "problem"


@dataclass(frozen=True)
class Leftover:
    """A `Leftover` is one line of clean-up's report: a machine, some data or a problem."""

    fate: Fate
    kind: Literal["machine", "data", "journal", "region"]
    region: str
    job: str | None
    name: str
    """A launch's token, the URL of the data, or the job or region that could not be read."""
    reason: str
    size_bytes: int | None = None

    @property
    def needs_attention(self) -> bool:
        return self.fate is Fate.PROBLEM or (self.kind, self.fate) == ("machine", Fate.FOUND)

    def __str__(self) -> str:
        size = "" if self.size_bytes is None else f" ({self.size_bytes / 1e9:,.2f} GB)"
        job = f" of {self.job}" if self.job and self.job not in self.name else ""
        place = "" if self.kind == "region" else f" in {self.region}"
        return f"{self.fate:8}{self.kind} {self.name}{size}{job}{place}: {self.reason}"


@dataclass(frozen=True)
class Cleanup:
    """A `Cleanup` is one pass over the regions. It deletes nothing unless `delete` is set."""

    older_than_seconds: float
    delete: bool
    deployment: str | None = None
    """If this is set, only this deployment's jobs are cleaned up."""
    now: Callable[[], float] = time.time

    def run(self, clouds: Sequence[ListableCloud]) -> Iterator[Leftover]:
        listing = list_regions(clouds, machines=True)
        for trouble in listing.troubles:
            region, job = trouble.region.name, trouble.job
            kind: Literal["journal", "region"] = "journal" if job else "region"
            yield Leftover(Fate.PROBLEM, kind, region, job, job or region, trouble.message)
        # A job with two journals is left alone, since either may be the current one.
        counts = Counter(record.journal.key for record in listing.records)
        counts.update(trouble.job for trouble in listing.troubles if trouble.job)
        records = {r.journal.key: r for r in listing.records if counts[r.journal.key] == 1}
        in_doubt = set()
        for site in listing.sites:
            for machine in site.machines:
                record = records.get(machine.job)
                if record is None or not orphans.knows_of(record.journal, machine):
                    in_doubt.add(machine.job)
                    backup = None if counts[machine.job] else listing.deleted.get(machine.job)
                    yield from self._without_journal(site, machine, backup)
                elif self._is_ours(record):
                    yield from self._machine(site, machine, record)
        for site in listing.sites:
            if site.store is None:
                continue
            for job in sorted(site.jobs - records.keys()):
                url = f"{site.store.url}/jobs/{job}/"
                why = "its job has journals in two buckets" if counts[job] > 1 else _NO_JOURNAL
                left = Leftover(Fate.LEFT, "data", site.region.name, job, url, why)
                is_unknown = not counts[job] and job not in in_doubt
                yield from (is_unknown and list(self._uploads(site.store, job, left))) or [left]
        for job, record in records.items():
            is_held = self.now() < record.journal.cleanup_until
            if self._is_ours(record) and job not in in_doubt and not is_held:
                yield from self._data(listing, record)
        running = {
            record.journal.spec.shard.batch
            for record in listing.records
            if record.journal.spec.shard and not stale.has_expired(record.journal, self._before)
        }
        for site in listing.sites:
            if site.store:
                yield from self._batches(site.region.name, site.store, running)

    @property
    def _before(self) -> float:
        return self.now() - max(self.older_than_seconds, orphans.GRACE_SECONDS)

    def _batches(self, region: str, store: Store, in_use: Collection[str]) -> Iterator[Leftover]:
        """Delete each expired batch's plan and file lists, once its shards' jobs have expired."""
        found = partial(Leftover, kind="data", region=region, job=None)
        try:
            plans = list(stale.expired_plans(store, self._before))
        except Exception as error:
            yield found(Fate.PROBLEM, name=store.url, reason=f"Could not list its batches: {error}")
            return
        for plan in plans:
            if plan.batch not in in_use and self.deployment in (None, plan.shard_job.deployment):
                size = sum(entry.size for entry in store.list(plan.batch))
                url, why = f"{store.url}/{plan.batch}", f"it was split at {when(plan.made_at)}"
                leftover = found(Fate.FOUND, name=url, reason=why, size_bytes=size)
                yield self._remove(leftover, partial(stale.delete_batch, store, plan.batch))

    def _is_ours(self, record: Record) -> bool:
        return self.deployment in (None, record.journal.job.deployment)

    def _uploads(self, store: Store, job: str, left: Leftover) -> Iterator[Leftover]:
        """Clean up the code that a worker uploaded before dying without recording its job."""
        try:
            for prefix, at in stale.unrecorded_uploads(store, job).items():
                found = replace(
                    left,
                    name=f"{store.url}/{prefix}",
                    reason=f"its upload began at {when(at)}, and its job was never recorded",
                    size_bytes=sum(entry.size for entry in store.list(prefix)),
                )
                if at <= self._before:
                    delete = partial(stale.delete_upload, store, job, prefix)
                    found = self._remove(replace(found, fate=Fate.FOUND), delete)
                yield found
        except Exception as error:
            yield replace(left, fate=Fate.PROBLEM, reason=f"Could not list it: {error}")

    def _without_journal(
        self, site: Site, machine: Tagged, backup: Journal | None
    ) -> Iterator[Leftover]:
        """End a machine whose journal was deleted, or else report it.

        Only a backup proves a deletion. Without one, the journal may be in another bucket.
        """
        if backup is None or not orphans.knows_of(backup, machine):
            yield self._unknown_machine(site, machine)
        elif self.deployment in (None, backup.job.deployment):
            why = "its job's journal has been deleted"
            found = Leftover(
                Fate.FOUND, "machine", site.region.name, machine.job, machine.token, why
            )
            yield self._remove(found, partial(orphans.terminate, site, machine))

    def _unknown_machine(self, site: Site, machine: Tagged) -> Leftover:
        fate, why = Fate.LEFT, _NO_JOURNAL
        is_overdue = self.now() > (
            machine.expires_at or machine.launched_at + orphans.GRACE_SECONDS
        )
        if machine.is_stopped or is_overdue:
            fate = Fate.PROBLEM
            why += (
                f", and it has been there since {when(machine.launched_at)}. "
                "Add its job's home region, or end it by hand."
            )
        return Leftover(fate, "machine", site.region.name, machine.job, machine.token, why)

    def _machine(self, site: Site, machine: Tagged, record: Record) -> Iterator[Leftover]:
        found = partial(
            Leftover, kind="machine", region=site.region.name, job=machine.job, name=machine.token
        )
        try:
            why = orphans.why_orphaned(site, machine, record.journal, self.now())
        except Exception as error:
            yield found(Fate.PROBLEM, reason=str(error))
            return
        if why:
            end = partial(orphans.end, site, machine, record, self.now())
            yield self._remove(found(Fate.FOUND, reason=why), end)

    def _data(self, listing: Listing, record: Record) -> Iterator[Leftover]:
        journal, before = record.journal, self.now() - self.older_than_seconds
        zones = [each.zone for each in journal.launches] + [each.zone for each in journal.past]
        for site in listing.sites if journal.is_done else ():
            # Keep the journal, which a later clean-up needs to end any machine left there.
            if zone := next(filter(site.may_hide_machines_in, zones), None):
                why = f"its job ran in {zone.name}, whose machines could not be listed"
                yield Leftover(Fate.LEFT, "data", site.region.name, journal.key, journal.key, why)
                return
        for site in listing.sites:
            found = partial(Leftover, kind="data", region=site.region.name, job=journal.key)
            try:
                copies = list(stale.stale_copies(site, record, before))
            except Exception as error:
                yield found(Fate.PROBLEM, name=journal.key, reason=f"Could not list it: {error}")
                return
            for copy in copies:
                url, size = f"{copy.store.url}/{copy.prefix}", sum(e.size for e in copy.entries)
                leftover = found(Fate.FOUND, name=url, reason=copy.reason, size_bytes=size)
                leftover = self._remove(leftover, partial(stale.delete, copy, record, self.now))
                yield leftover
                if leftover.fate in (Fate.LEFT, Fate.PROBLEM):
                    return
        # A driver that fails over just as the job ends reads the outcome from the journal.
        if stale.has_expired(journal, min(before, self.now() - orphans.GRACE_SECONDS)):
            yield self._journal(listing, record)

    def _journal(self, listing: Listing, record: Record) -> Leftover:
        """Delete a job's journal and log.

        They go last, since all other clean-up needs the journal.
        """
        journal, url = record.journal, f"{record.store.url}/{journal_key(record.journal.key)}"
        home = next(site for site in listing.sites if site.store is record.store)
        left = Leftover(Fate.LEFT, "journal", home.region.name, journal.key, url, "")
        for region in journal.regions_used:
            sites = [site for site in listing.sites if site.is_in(region)]
            if not sites or not all(site.has_answered for site in sites):
                return replace(left, reason=f"{region.name}, which its job used, was not looked at")
        if any(machine.job == journal.key for site in listing.sites for machine in site.machines):
            return replace(left, reason="its job still had a machine")
        found = replace(left, fate=Fate.FOUND, reason=f"it ended at {when(journal.written_at)}")
        return self._remove(found, lambda: stale.delete_journal(record, self.now()))

    def _remove(self, found: Leftover, remove: Callable[[], None]) -> Leftover:
        if not self.delete:
            return found
        try:
            remove()
        except Conflict:
            return replace(found, fate=Fate.LEFT, reason="its job was taken up again meanwhile")
        except Exception as error:
            return replace(found, fate=Fate.PROBLEM, reason=f"Could not delete it: {error}")
        return replace(found, fate=Fate.DELETED)
