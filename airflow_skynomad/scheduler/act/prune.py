"""This module deletes the superseded snapshots that ended machines have left in any region."""

from __future__ import annotations

import asyncio
from functools import partial

from airflow_skynomad.checkpoints.head import Checkpoint
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.background import discard
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.tries import is_spent
from airflow_skynomad.scheduler.storage.superseded import Needs, held_by, keys_of
from airflow_skynomad.scheduler.world import Supplies

RETRY_SECONDS = 300.0
LAST_PASS_SECONDS = 10.0
"""Pruning delays the end of a job by at most this long."""


class Pruner:
    """The pruner deletes ended machines' snapshots in the background. Live ones prune their own."""

    def __init__(self, state: JobState, supplies: Supplies | None, notices: Notices) -> None:
        self._state, self._supplies, self._notices = state, supplies, notices
        self._pass: asyncio.Task[None] | None = None
        self._needs: Needs | None = None
        self._newest: Checkpoint | None = None
        self._saves = 0
        """This counts the new checkpoints since the set of needed snapshots last changed."""
        self._due_at: float | None = None
        self._keys: dict[str, frozenset[str] | None] = {}
        """This caches each manifest's object keys, since a machine may delete the manifest."""

    def tend(self) -> None:
        """Start a pruning pass if one is due and none is running.

        Call this just after the journal is written, so that no later driver finds a checkpoint in
        it that the pass deletes.
        """
        state, journal = self._state, self._state.journal
        if not (self._supplies and self._should_prune()):
            return
        needs = Needs.of(journal)
        newest = journal.saved[0].checkpoint if journal.saved else None
        if needs != self._needs:
            self._needs, self._saves, self._due_at = needs, 0, state.now()
        elif newest != self._newest:
            # Prune after 1, 2, 4, ... saves, since the first saves supersede the most.
            self._saves += 1
            if self._saves.bit_count() == 1:
                self._due_at = state.now()
        self._newest = newest
        if self._pass and self._pass.done():
            ended, self._pass = self._pass, None
            ended.result()
        if not self._pass and self._due_at is not None and self._due_at <= state.now():
            self._due_at = None
            self._pass = asyncio.create_task(self._prune(self._supplies, needs))

    async def finish(self) -> None:
        """Make a last pass for a job that keeps its checkpoint after its end."""
        journal = self._state.journal
        if journal.launches or not self._should_prune():
            return
        if self._needs != Needs.of(journal):
            self.abandon()
            await self._state.save()
            self.tend()
        if self._pass and not self._pass.done():
            await asyncio.wait([self._pass], timeout=LAST_PASS_SECONDS)

    def abandon(self) -> None:
        discard(self._pass)
        self._pass = None

    def _should_prune(self) -> bool:
        """Return whether to prune: a machine has ended, and no success will erase everything."""
        journal = self._state.journal
        return bool(self._supplies and journal.past) and not is_spent(journal)

    async def _prune(self, supplies: Supplies, needs: Needs) -> None:
        state, failed = self._state, True
        with self._notices.tolerating("delete the superseded snapshots"):
            held = await self._held(supplies, needs)
            failed = False
            for region in list(state.journal.regions_used):
                failed |= not await self._delete(supplies, region, needs, held)
        if failed and self._due_at is None:
            self._due_at = state.now() + RETRY_SECONDS / state.timing.speedup

    async def _held(self, supplies: Supplies, needs: Needs) -> frozenset[str]:
        """Return the keys of the snapshot objects that the job still needs, in any region."""
        self._keys = {root.manifest: self._keys.get(root.manifest) for root in needs.roots}
        for root in needs.roots:
            if self._keys[root.manifest] is None:
                read = partial(keys_of, manifest=root.manifest)
                self._keys[root.manifest] = await supplies.in_bucket(root.region, read)
        present = {
            region: await supplies.in_bucket(region, partial(_list, needs))
            for region in dict.fromkeys(root.region for root in needs.roots)
        }
        return frozenset[str]().union(
            *(
                held_by(root, self._keys[root.manifest], present[root.region])
                for root in needs.roots
            )
        )

    async def _delete(
        self, supplies: Supplies, region: Region, needs: Needs, held: frozenset[str]
    ) -> bool:
        """Delete a region's unneeded snapshot objects, and return whether that succeeded."""

        def delete(store: Store) -> None:
            keys = sorted(filter(needs.is_left_over, _list(needs, store) - held))
            if keys:
                store.delete(keys)

        with self._notices.tolerating(f"delete the superseded snapshots in {region.name}"):
            await supplies.in_bucket(region, delete)
            return True
        return False


def _list(needs: Needs, store: Store) -> frozenset[str]:
    return frozenset(entry.key for entry in store.list(needs.prefix))
