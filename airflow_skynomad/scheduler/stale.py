"""Which of a job's copies no try can need, and deleting them. Every call blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from airflow_skynomad.checkpoints.store import Entry, Store
from airflow_skynomad.scheduler.census import Record, Site
from airflow_skynomad.scheduler.journal import Journal, data_prefix, journal_key
from airflow_skynomad.scheduler.story import when
from airflow_skynomad.scheduler.tries import has_succeeded

HOLD_SECONDS = 600.0
"""How long a retry waits if clean-up dies. Renewed for each batch, which takes seconds."""
BATCH = 1000


@dataclass(frozen=True)
class Copy:
    site: Site
    store: Store
    prefix: str
    entries: Sequence[Entry]
    reason: str
    is_current: bool
    """Of the generation that a retry would resume."""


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
        if not is_current:
            reason = "the job has started afresh since"
        elif not journal.is_done:
            continue  # Its driver may move back at any moment, and reuse what is there.
        elif has_succeeded(journal):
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
    """Raises `Conflict` if a new try has taken the job."""
    journal, keys = record.journal, [entry.key for entry in copy.entries]
    if not copy.is_current:
        return copy.store.delete(keys)
    # Forgotten first, so that a retry looks for nothing that is half deleted.
    if copy.prefix == journal.prefix:
        _forget(journal, copy.site)
    for start in range(0, len(keys), BATCH):
        _hold(record, now())
        copy.store.delete(keys[start : start + BATCH])
    # After an error the hold is left to lapse instead, as a deletion may still be on its way.
    journal.cleanup_until = 0.0
    record.write()


def delete_journal(record: Record, now: float) -> None:
    """Stores have no conditional delete, so a conditional write first keeps new tries away."""
    _hold(record, now)
    record.store.delete([journal_key(record.journal.key)])


def _is_needed(site: Site, journal: Journal) -> bool:
    # A launch that was never sealed may hold a newer checkpoint than the journal knows.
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
