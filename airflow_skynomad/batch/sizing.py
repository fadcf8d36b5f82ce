"""This module works out which of a batch's files remain, and how many shards they need."""

from __future__ import annotations

import asyncio
import hashlib
import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from airflow_skynomad.agent.shard.records import FILES_INPUT
from airflow_skynomad.batch.estimates import Estimate, estimate, estimates_key
from airflow_skynomad.batch.files import Found, find_files
from airflow_skynomad.checkpoints.store import Entry, Store
from airflow_skynomad.policy.shard_count import ShardCount
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec
from airflow_skynomad.scheduler.report.task_log import log
from airflow_skynomad.scheduler.shard_count import choose_shards
from airflow_skynomad.scheduler.state.inputs import Input
from airflow_skynomad.scheduler.storage import listings
from airflow_skynomad.scheduler.storage.shards.finished import (
    SET_ASIDE,
    Finished,
    hash_of,
    read_finished,
    root_of,
    version_of,
)
from airflow_skynomad.scheduler.world import World

SHARD_FILES = 50_000
"""A shard gets at most this many files, unless shards are limited, to keep its snapshots quick."""


@dataclass(frozen=True)
class Batch:
    """A batch is the user's request to run one command over many files."""

    split: JobId
    name: str
    """This is the ID of the batch's task group."""
    spec: JobSpec
    """This describes the job as if it had only one file to process."""
    files: str | Sequence[str]
    only_new: bool
    limits: Mapping[str, int]
    """These are the upper limits on the number of shards, keyed by a description of each."""

    @property
    def ledger(self) -> str | None:
        """Return the prefix that records the files finished into `output_url`, or None if unset."""
        if not self.spec.output_url:
            return None
        facts = json.dumps([root_of(self.spec.output_url), self.name])
        return f"ledgers/{hashlib.sha256(facts.encode()).hexdigest()[:24]}/"


class Selection(NamedTuple):
    """A selection holds the files that a batch must still process, and counts those left out."""

    found: Found | None
    """This holds only the files that remain, and is None if there are none."""
    known_bad: set[str]
    """These are the keys of the remaining files that have failed before."""
    skipped: int = 0
    done_earlier: int = 0


class Sizing(NamedTuple):
    """This holds the number of shards chosen for a batch, with the estimate and files behind it."""

    estimate: Estimate
    shards: ShardCount
    files: Input


def earlier_runs(world: World, home: Store | None, batch: Batch) -> tuple[Finished, bool]:
    """Return the files that `only_new` skips, and whether their record is stale.

    The record is stale if `output_url` has been emptied since. Then no file is skipped.
    """
    if not (home and batch.only_new and batch.ledger and batch.spec.output_url):
        return Finished(), False
    finished = read_finished(home, batch.ledger)
    if finished.has_results and _is_empty(world.fleet.open("output_url", batch.spec.output_url)[1]):
        log.warning(
            "%s no longer holds earlier runs' results, so all is done again.", batch.spec.output_url
        )
        return Finished(), True
    return finished, False


def select(
    world: World, batch: Batch, of_earlier_runs: Finished, of_this_run: Finished
) -> Selection:
    """List a batch's files, leaving out those whose current version is already done."""
    found = find_files(world.fleet, batch.files, batch.spec.output_url, may_be_empty=batch.only_new)
    if not (found and (of_earlier_runs.versions or of_this_run.versions)):
        return Selection(found if found and found.files else None, set())
    root, to_do, known_bad = root_of(found.store.url), list[Entry](), set[str]()
    skipped = done = 0
    for file in found.files:
        name, version = hash_of(root + file.key), version_of(file)
        ours, theirs = of_this_run.versions.get(name), of_earlier_runs.versions.get(name)
        if ours == version:
            done += 1
        elif theirs == version:
            skipped += 1
        else:
            to_do.append(file)
            if SET_ASIDE in (ours, theirs):
                known_bad.add(file.key)
    return Selection(found._replace(files=to_do) if to_do else None, known_bad, skipped, done)


def size_up(world: World, home: Store | None, batch: Batch, found: Found, due: Deadline) -> Sizing:
    """Choose how many shards should process the files, if they start now."""
    count, size_bytes = len(found.files), sum(file.size for file in found.files)
    key = estimates_key(batch.split, batch.spec, world.fleet.timing.speedup)
    usual = estimate(home, key, batch.spec, size_bytes / count)
    listing = listings.describe(found.store, found.files)
    files = Input(FILES_INPUT, found.url, found.region, size_bytes, listing=listing)
    whole = replace(
        batch.spec,
        work_seconds=count * usual.file_seconds,
        cold_start_seconds=usual.cold_start_seconds,
    )
    least = math.ceil(count / SHARD_FILES)
    choosing = choose_shards(
        world, whole, due, files=count, limits=batch.limits, least=least, data=files
    )
    return Sizing(usual, asyncio.run(choosing), files)


def about_namesakes(files: Sequence[Entry]) -> str | None:
    """Return a warning if files in different folders have the same name, else None."""
    [(name, count)] = Counter(file.key.rpartition("/")[2] for file in files).most_common(1)
    if count == 1:
        return None
    return (
        f"{count:,} of the files are named {name!r}. Results that are named after them replace "
        "each other, unless the script keeps their folders under $SKYNOMAD_OUTPUT_DIR."
    )


def _is_empty(store: Store) -> bool:
    try:
        return next(store.list(""), None) is None
    except Exception:  # The right to write there need not include listing.
        return False
