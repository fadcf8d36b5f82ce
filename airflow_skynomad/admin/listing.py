"""Lists the machines and journals of all jobs in the regions. It blocks, and changes nothing."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from airflow_skynomad.checkpoints.parallel import for_each
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.clouds.interface import ListableCloud, Tagged
from airflow_skynomad.clouds.zones import as_far_as_reachable
from airflow_skynomad.placements.base import is_in
from airflow_skynomad.policy.model import Region, Zone
from airflow_skynomad.scheduler.state.journal import Journal, dump, journal_key
from airflow_skynomad.scheduler.state.lease import lease_seconds
from airflow_skynomad.scheduler.storage.journals import read_backup, read_journal


@dataclass
class Site:
    """A `Site` holds what was found in one region of one cloud: its machines, bucket and jobs."""

    cloud: ListableCloud
    region: Region
    machines: Sequence[Tagged] = ()
    store: Store | None = None
    jobs: frozenset[str] = frozenset()
    """The keys of the jobs that have anything in the bucket."""
    has_answered: bool = True
    unlisted: Sequence[str] = ()
    """The zones whose machines could not be listed, or the region if none could."""

    def may_hide_machines_in(self, zone: Zone) -> bool:
        return self.is_in(zone.region) and any(is_in(zone.name, name) for name in self.unlisted)

    def is_in(self, region: Region) -> bool:
        """Return whether this site is in a region.

        The account is ignored, since it is only one Airflow's name for a connection.
        """
        return (region.cloud, region.name) == (self.region.cloud, self.region.name)


def has_driver(journal: Journal, now: float) -> bool:
    is_fresh = now - journal.written_at < lease_seconds(journal.spec)
    return journal.holder is not None and is_fresh and not journal.is_done


@dataclass
class Record:
    """A `Record` is a journal, with the store and the version that it was read from."""

    journal: Journal
    version: str
    store: Store

    def has_driver(self, now: float) -> bool:
        return has_driver(self.journal, now)

    def write(self) -> None:
        """Save the journal and revoke any driver's lease. Raise `Conflict` if it has changed."""
        journal = self.journal
        journal.holder, journal.epoch = None, journal.epoch + 1
        self.version = self.store.swap(journal_key(journal.key), dump(journal), self.version)


@dataclass(frozen=True)
class Trouble:
    """A `Trouble` is a failure to list a region or to read a job's journal."""

    region: Region
    job: str | None
    message: str


@dataclass
class Listing:
    """A `Listing` holds everything that was found in the regions, and what could not be read."""

    sites: list[Site] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)
    troubles: list[Trouble] = field(default_factory=list)
    deleted: dict[str, Journal] = field(default_factory=dict)
    """The backups of journals that have been deleted, by job."""


def list_regions(clouds: Sequence[ListableCloud], *, machines: bool) -> Listing:
    """Return the journals in every region, and the machines too if `machines` is set.

    Machines are listed first. A launch is journalled before it is sent, so a journal that is read
    afterwards knows every machine that was listed.
    """
    listing = Listing([Site(cloud, region) for cloud in clouds for region in cloud.regions])
    tokens: set[str] = set()
    urls: set[str] = set()
    # Placements and connections can overlap, and nothing must be counted twice.
    for site in listing.sites if machines else ():
        with _recording_errors(listing, site, "machines"):
            site.unlisted = [site.region.name]
            found, outage = as_far_as_reachable(partial(site.cloud.tagged, site.region))
            site.machines = [machine for machine in found if machine.token not in tokens]
            site.unlisted = outage.unreachable if outage else ()
            tokens.update(machine.token for machine in site.machines)
            if outage:
                raise outage
    for site in listing.sites:
        with _recording_errors(listing, site, "bucket"):
            store = site.cloud.existing_store(site.region)
            if store and store.url not in urls:
                urls.add(store.url)
                site.store, site.jobs = store, frozenset(store.folders("jobs/")) - {""}
                _read_journals(listing, site, store)
    listing.records.sort(key=lambda record: (record.journal.started_at, record.journal.key))
    return listing


def _read_journals(listing: Listing, site: Site, store: Store) -> None:
    def read(job: str) -> None:
        try:
            if found := read_journal(store, job):
                if found[0].key == job:  # Otherwise it is someone's copy, which proves nothing.
                    listing.records.append(Record(*found, store))
            elif (backup := read_backup(store, job)) and backup.key == job:
                listing.deleted[job] = backup
        except Exception as error:
            listing.troubles.append(Trouble(site.region, job, str(error).partition("\n")[0]))

    for_each(read, sorted(site.jobs))


@contextlib.contextmanager
def _recording_errors(listing: Listing, site: Site, what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        site.has_answered = False
        listing.troubles.append(Trouble(site.region, None, f"Could not list the {what}: {error}"))
