"""Finds the stored data that no try of a job can need, and deletes it. Every call blocks."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from airflow_skynomad.admin.listing import Record, Site
from airflow_skynomad.agent.protocol import SECRETS
from airflow_skynomad.batch.plan import BATCHES, Plan, plan_key, read_plan
from airflow_skynomad.checkpoints.folder import FolderStore
from airflow_skynomad.checkpoints.store import Conflict, Entry, Store
from airflow_skynomad.checkpoints.transfer import BEGUN, delete_prefix
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.scheduler.report import log_files
from airflow_skynomad.scheduler.report.log_keeper import note_sources
from airflow_skynomad.scheduler.report.task_log import when
from airflow_skynomad.scheduler.state.journal import Journal, data_prefix, journal_key
from airflow_skynomad.scheduler.state.kept_log import Source, log_prefix, part_key
from airflow_skynomad.scheduler.state.tries import has_succeeded, is_spent
from airflow_skynomad.scheduler.storage.purge import purge_secrets

HOLD_SECONDS = 600.0
"""A retry waits at most this long for a clean-up that died while deleting the job's data."""
BATCH = 1000


@dataclass(frozen=True)
class Copy:
    """A `Copy` is a job's data under one prefix of one bucket, with the reason that it can go."""

    site: Site
    store: Store
    prefix: str
    entries: Sequence[Entry]
    reason: str
    is_current: bool
    """Whether it belongs to the task's current job, which a retry would resume."""


def has_expired(journal: Journal, before: float) -> bool:
    return journal.is_done and journal.written_at <= before


def stale_copies(site: Site, record: Record, before: float) -> Iterator[Copy]:
    journal, store = record.journal, site.store
    if store is None or journal.key not in site.jobs:
        return
    is_home = store.url == record.store.url
    if not (is_home or any(map(site.is_in, journal.regions_used))):
        return
    # A generation above the journal's is a new try's, which ships its code before it writes.
    for name in store.folders(f"jobs/{journal.key}/"):
        if not name.isdecimal() or int(name) > journal.generation:
            continue
        prefix, is_current = data_prefix(journal.key, int(name)), int(name) == journal.generation
        if not journal.is_done and _sources(journal, site, prefix):
            continue  # Its driver has yet to keep the output that is there.
        if not is_current:
            reason = "the job has started afresh since"
        elif not journal.is_done:
            continue  # Its driver may move back at any moment, and reuse what is there.
        elif is_spent(journal):
            reason = "the job has succeeded"
        elif has_expired(journal, before):
            reason = f"the job stopped at {when(journal.written_at)}"
        elif _is_needed(site, journal):
            continue
        else:
            reason = "the job's checkpoint is kept elsewhere, or it has none"
            prefix += "snapshots/" if is_home else ""
        if entries := list(store.list(prefix)):
            yield Copy(site, store, prefix, entries, reason, is_current)


def delete(copy: Copy, record: Record, now: Callable[[], float]) -> None:
    """Delete a copy, first keeping any unread log. Raise `Conflict` if a new try has the job."""
    journal, keys = record.journal, [entry.key for entry in copy.entries]
    if journal.is_done:
        note_sources(journal)
        for source in _sources(journal, copy.site, copy.prefix):
            _keep_output(record, copy.store, source, now())
    purge_secrets(copy.store, [key for key in keys if key.endswith(f"/{SECRETS}")])
    if not copy.is_current:
        return copy.store.delete(keys)
    # The journal drops the copy first, so that a retry never looks for half-deleted data.
    if copy.prefix == journal.prefix:
        _forget(journal, copy.site)
    for start in range(0, len(keys), BATCH):
        _hold(record, now())
        copy.store.delete(keys[start : start + BATCH])
    # After an error the hold is left to lapse instead, since a deletion may still be on its way.
    journal.cleanup_until = 0.0
    record.write()


def delete_journal(record: Record, now: float) -> None:
    """Delete a job's log and journal.

    Stores have no conditional delete, so a conditional write first keeps new tries away.
    """
    _hold(record, now)
    delete_prefix(record.store, log_prefix(record.journal.key))
    record.store.delete([journal_key(record.journal.key)])


def unrecorded_uploads(store: Store, job: str) -> dict[str, float]:
    """Return when each code upload of a job without a journal began, by prefix.

    Code is uploaded to the bucket that will hold the journal, so no other bucket has one for it.
    """
    uploads = {}
    for generation in filter(str.isdecimal, store.folders(f"jobs/{job}/")):
        top = data_prefix(job, int(generation))
        for name in filter(None, store.folders(top)):
            if found := store.read(f"{top}{name}/{BEGUN}"):
                uploads[f"{top}{name}/"] = float(found.data)
    return uploads


def delete_upload(store: Store, job: str, prefix: str) -> None:
    """Delete an unrecorded upload. Raise `Conflict` if the job has a journal by now."""
    if store.read(journal_key(job)):
        raise Conflict(job)
    # The start marker goes last, so that an interrupted deletion can be found and finished.
    store.delete([entry.key for entry in store.list(prefix) if entry.key != prefix + BEGUN])
    if isinstance(store, FolderStore):  # A killed writer leaves files that it does not list.
        store.delete([prefix + path.name for path in (store.root / prefix).glob(".*")])
    store.delete([prefix + BEGUN])


def expired_plans(store: Store, before: float) -> Iterator[Plan]:
    """Yield the plans of the batches that were both made and due by `before`."""
    for name in filter(None, store.folders(BATCHES)):
        with contextlib.suppress(SkyNomadError):  # A split may be under way.
            plan = read_plan(store, f"{BATCHES}{name}/")
            if max(plan.made_at, plan.deadline.at) <= before:
                yield plan


def delete_batch(store: Store, batch: str) -> None:
    """Delete a batch's files.

    Its plan goes last, so that an interrupted deletion is found again.
    """
    store.delete([entry.key for entry in store.list(batch) if entry.key != plan_key(batch)])
    store.delete([plan_key(batch)])


def _sources(journal: Journal, site: Site, prefix: str) -> list[Source]:
    return [each for each in journal.log.sources_under(prefix) if site.is_in(each.region)]


def _keep_output(record: Record, store: Store, source: Source, now: float) -> None:
    """Append to the job's log the output that no driver has read."""
    log = record.journal.log
    while segments := log_files.next_segments(store, source, to_the_end=True):
        log.add_late(now, source, segments)
        while log.tail:
            record.write()
            key = part_key(record.journal.key, log.part)
            if log_files.append(record.store, key, log.part_bytes, log.tail):
                log.appended(log.tail)
            else:
                log.next_part()
    # An open launch stays in the log's list, or it would be re-added and its output seem lost.
    if all(record.journal.mailbox(e.number) != source.mailbox for e in record.journal.launches):
        log.sources.remove(source)
    record.write()


def _is_needed(site: Site, journal: Journal) -> bool:
    # A launch that could still publish may hold a newer checkpoint than the journal knows.
    regions = [saved.region for saved in journal.saved]
    regions += [launch.region for launch in journal.launches]
    regions += [journal.results.region] if journal.results else []
    return any(map(site.is_in, regions))


def _forget(journal: Journal, site: Site) -> None:
    journal.saved = [saved for saved in journal.saved if not site.is_in(saved.region)]
    for data in journal.inputs:
        data.copied_to = [region for region in data.copied_to if not site.is_in(region)]
    if journal.results and site.is_in(journal.results.region) and not has_succeeded(journal):
        journal.results = None


def _hold(record: Record, now: float) -> None:
    record.journal.cleanup_until = now + HOLD_SECONDS
    record.write()
