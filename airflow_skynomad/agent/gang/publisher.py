"""Publishes a gang's checkpoints. Rank 0 chooses one snapshot, or *part*, from each node.

Each node then answers with its outputs brought up to date, and rank 0 publishes the answers. So
all outputs were read after all checkpoint directories, whatever the nodes' clocks say.
"""

from __future__ import annotations

import contextlib
import threading
import time
from dataclasses import replace
from pathlib import Path

from airflow_skynomad.agent.background import in_background
from airflow_skynomad.agent.disk import CHECKPOINT, COMMITS, Disk
from airflow_skynomad.agent.gang.matching import (
    COMMIT,
    Offer,
    Part,
    marks_of,
    most_writes,
    newest_save,
)
from airflow_skynomad.agent.gang.members import Answer, Gang
from airflow_skynomad.agent.gang.outputs import Outputs
from airflow_skynomad.agent.gang.write_counts import WriteCounts
from airflow_skynomad.agent.link import Link
from airflow_skynomad.agent.protocol import Boot
from airflow_skynomad.agent.run.process import Process
from airflow_skynomad.agent.snapshot.capture import Capture
from airflow_skynomad.agent.snapshot.history import QUIET_SECONDS
from airflow_skynomad.agent.snapshot.publisher import Publisher
from airflow_skynomad.checkpoints.chain import to_keep
from airflow_skynomad.checkpoints.head import Checkpoint, Superseded, publish
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.checkpoints.tree import Tree
from airflow_skynomad.checkpoints.upload import Snapshot, upload_snapshot

PARTS_WAITING = 16
"""A node keeps at most this many unpublished snapshots, which limits its lead on the others."""
_TURNS_AFTER_FAILURE = 10
_ANSWER = -1
"""A snapshot resent with newer outputs has this number. Only the latest or published stay."""


class GangPublisher(Publisher):
    """Uploads one node's snapshots and, on rank 0, publishes those of one save as a checkpoint."""

    longest_pause_seconds = 60.0
    """A node is frozen for this long at most, since the others' NCCL calls time out without it."""

    def __init__(self, store: Store, boot: Boot, gang: Gang, link: Link) -> None:
        super().__init__(store, boot)
        self._gang = gang
        self._link = link
        self._lock = threading.Lock()
        self._tending = threading.Lock()
        self._keys: dict[str, tuple[int, set[str]]] = {}
        """The number and the object keys of each of this node's snapshots, by manifest."""
        self._parts: dict[int, tuple[Part, Snapshot]] = {}
        """This node's snapshots that rank 0 may still choose, by number."""
        self._answered = Snapshot()
        self._outputs: Outputs | None = None
        self._counts: WriteCounts | None = None
        self._saves: set[frozenset[tuple[str, int]]] = set()
        """The steps and write counts of this node's first two saves, which show that it repeats."""
        self._seen_at: dict[str, float] = {}
        """When each pattern of file name was first seen on any node."""
        self._published = (0,) * gang.size
        """The number of each node's snapshot in the newest checkpoint."""
        self._chosen: tuple[int, ...] = ()
        self._kept_manifests: tuple[str, ...] = ()
        self._kept_seen: tuple[str, ...] = ()
        self._restored: Checkpoint | None = None
        self._published_at = 0.0

    def begin(self, checkpoint: Checkpoint | None, disk: Disk) -> None:
        if checkpoint:
            self._restore(checkpoint, disk)
            publish(self._store, self._boot.mailbox.head, checkpoint)
            self._kept_manifests, self._restored = checkpoint.manifests, checkpoint
        disk.make_directories()
        if not self.latest.key:  # Even a node that never saves needs a manifest to offer.
            self.latest = upload_snapshot(self._store, self._new_prefix(), {}, Path, Snapshot())
        self._counts = WriteCounts(disk)
        self._outputs = Outputs(self._store, disk, self.borrowed)
        marks = self.marks(
            self.borrowed.own(disk.scan(disk.checkpoint), f"{CHECKPOINT}/"), self.counts()
        )
        start = checkpoint or Checkpoint((), 0, 0.0)
        self._offer(self.latest, start, marks)
        in_background(self._keep_tending)

    def watch(self, job: Process) -> None:
        if self._counts:
            self._counts.writing = job.writing

    @property
    def changes(self) -> int:
        return self._counts.changes if self._counts else 0

    def counts(self) -> dict[str, int]:
        return self._counts.counts() if self._counts else {}

    def marks(self, tree: Tree, counts: dict[str, int]) -> dict[str, int]:
        marks, shards = marks_of(tree, counts, self._gang.rank, self._gang.size)
        if COMMIT in counts or COMMITS in self.latest.tree:
            marks[COMMIT] = counts.get(COMMIT, 0)
        with self._lock:
            offer = self._gang.me.offer
            if marks.keys() - offer.shapes or shards.difference(offer.shards):
                shapes, shards = {*offer.shapes, *marks}, {*offer.shards, *shards}
                self._gang.tell(offer=replace(offer, shapes=tuple(shapes), shards=tuple(shards)))
        return marks

    def is_news(self, capture: Capture) -> bool:
        return super().is_news(capture) or capture.marks != self._gang.me.offer.parts[-1].marks

    def seconds_since_save(self, now: float, captured_at: float) -> float:
        # This counts from the gang's last checkpoint, so that all nodes capture the same save next.
        if (kept := self._gang.members[0].kept) != self._kept_seen:
            self._kept_seen, self._published_at = kept, now
        return now - self._published_at

    def offer_no_more(self) -> None:
        """Tell the other nodes that this one will upload no more snapshots."""
        with self._lock:
            offer = replace(self._gang.me.offer, is_last=True)
            # This answers in advance, since a preempted node may be gone before the choice is made.
            with contextlib.suppress(OSError):
                if offer.parts and self._outputs and self._outputs.are_in(self.latest):
                    offer = replace(offer, final=offer.parts[-1])
            self._gang.tell(offer=offer)

    def tend(self) -> None:
        """Keep working until the gang's last save is published, or a node that it needs is gone."""
        gang = self._gang
        while True:
            gone = {rank for rank, each in enumerate(gang.members) if each.settled or not each.beat}
            gone.update(gang.silent())
            self._take_turn()
            if gang.rank == 0:
                if not self._chosen or not all(map(self._answer_of, gone)):
                    return
            elif 0 in gone:
                return
            time.sleep(gang.interval / 10)

    def _record(
        self, snapshot: Snapshot, capture: Capture, work_seconds: float, fraction: float | None
    ) -> None:
        facts = Checkpoint((), 0, work_seconds, fraction, capture.is_clean)
        self._offer(snapshot, facts, capture.marks)

    def _offer(self, snapshot: Snapshot, facts: Checkpoint, marks: dict[str, int]) -> None:
        with self._lock:
            self.latest, offer = snapshot, self._gang.me.offer
            number = offer.parts[-1].number + 1 if offer.parts else 0
            if marks and len(self._saves) < 2:
                self._saves.add(frozenset(marks.items()))
            is_repeat = len(self._saves) > 1 or most_writes(marks) > 1
            size = snapshot.manifest.size_bytes
            work = facts.work_seconds, facts.fraction
            part = Part(number, snapshot.key, size, *work, marks, is_repeat, facts.is_clean)
            part = replace(part, stored_bytes=snapshot.stored_bytes)
            self._parts[number] = (part, snapshot)
            self._note_keys(number, snapshot)
            self._gang.tell(offer=replace(offer, parts=(*offer.parts, part)[-PARTS_WAITING:]))

    def _note_keys(self, number: int, snapshot: Snapshot) -> None:
        number = max(number, self._keys.get(snapshot.key, (number,))[0])
        self._keys[snapshot.key] = (number, snapshot.keys)

    def _keep_tending(self) -> None:
        while not self._gang.me.settled:
            try:
                self._take_turn()
                self._link.warn("publishing", None)
            except Superseded:
                self._link.superseded.set()
                return
            except Exception as error:
                self._link.warn("publishing", f"checkpoints are not being published: {error}")
                time.sleep(_TURNS_AFTER_FAILURE * self._gang.interval)
            time.sleep(self._gang.interval)

    def _take_turn(self) -> None:
        with self._tending:
            if self._gang.rank == 0 and all(each.offer.parts for each in self._gang.members):
                self._lead()
            self._answer()
            self._delete_unused()

    def _lead(self) -> None:
        """As rank 0, publish the chosen save once all nodes have answered, and choose the next."""
        self._publish_if_answered()
        offers = self._offers()
        # A choice stands, or a job that saves faster than its nodes answer would never publish.
        if not self._chosen or all(offer.is_last for offer in offers):
            self._choose(offers)
            self._publish_if_answered()
        floors = self._chosen or tuple(
            max(done, offer.parts[0].number)
            for done, offer in zip(self._published, offers, strict=True)
        )
        me = self._gang.me
        if (self._chosen, floors, self._kept_manifests) != (me.chosen, me.floors, me.kept):
            self._gang.tell(chosen=self._chosen, floors=floors, kept=self._kept_manifests)
        is_stuck = not self._chosen and floors != self._published
        self._link.warn("gang", _STUCK if is_stuck else None)

    def _offers(self) -> list[Offer]:
        """Return each node's list of snapshots, without those older than the last one chosen."""
        now, offers = time.monotonic(), []
        for member, floor in zip(self._gang.members, self._chosen or self._published, strict=True):
            parts = member.offer.parts
            if parts[0].number == 0:  # The ranks that write these are known from the restore.
                self._seen_at.update(dict.fromkeys(parts[0].marks, float("-inf")))
            for shape in member.offer.shapes:
                self._seen_at.setdefault(shape, now)
            offers.append(replace(member.offer, parts=tuple(p for p in parts if p.number >= floor)))
        return offers

    def _choose(self, offers: list[Offer]) -> None:
        now = time.monotonic()
        familiar = {shape for shape, at in self._seen_at.items() if now - at >= QUIET_SECONDS}
        numbers = tuple(part.number for part in newest_save(offers, familiar) or ())
        if numbers and numbers != self._published:
            self._chosen = numbers

    def _publish_if_answered(self) -> None:
        save = [part for rank in range(len(self._chosen)) if (part := self._answer_of(rank))]
        if len(save) == self._gang.size:
            head = publish(self._store, self._boot.mailbox.head, _as_checkpoint(save))
            self._published, self._chosen = self._chosen, ()
            kept = to_keep(head, self._restored)
            self._kept_manifests = tuple(key for each in kept for key in each.manifests)

    def _answer_of(self, rank: int) -> Part | None:
        member, chosen = self._gang.members[rank], self._chosen
        if member.answer and member.answer.chosen == chosen:
            return member.answer.part
        final = member.offer.final
        return final if final and chosen and final.number == chosen[rank] else None

    def _answer(self) -> None:
        """Send rank 0 the snapshot that it chose from this node, after updating its outputs."""
        chosen, answer = self._gang.members[0].chosen, self._gang.me.answer
        if not (chosen and self._outputs) or (answer and answer.chosen == chosen):
            return
        part, offered = self._parts[chosen[self._gang.rank]]
        snapshot = self._outputs.put_in(offered, (self._answered, self.latest), self._new_prefix())
        self._answered = snapshot
        with self._lock:
            self._note_keys(_ANSWER, snapshot)
        size, stored = snapshot.manifest.size_bytes, snapshot.stored_bytes
        part = replace(part, manifest=snapshot.key, size_bytes=size, stored_bytes=stored)
        self._gang.tell(answer=Answer(chosen, part))

    def _delete_unused(self) -> None:
        leader = self._gang.members[0]
        floor = leader.floors[self._gang.rank] if leader.floors else 0
        with self._lock:
            self._parts = {n: part for n, part in self._parts.items() if n >= floor}
            stored = dict(self._keys)
        kept = {*leader.kept, self._answered.key}
        unused = {key for key, (number, _) in stored.items() if number < floor and key not in kept}
        used = (keys for key, (_, keys) in stored.items() if key not in unused)
        keys = set[str]().union(*(stored[key][1] for key in unused)).difference(*used)
        if unused:
            with contextlib.suppress(Exception):  # The next turn tries again.
                self._store.delete(sorted(keys))
                with self._lock:
                    self._keys = {k: each for k, each in self._keys.items() if k not in unused}


_STUCK = (
    "the nodes' saves cannot be paired, so none is published. Have every node that writes save at "
    "the same steps, and touch $SKYNOMAD_COMMIT_FILE once after each."
)


def _as_checkpoint(save: list[Part]) -> Checkpoint:
    writers = [part for part in save if part.marks.keys() - {COMMIT}] or save
    return Checkpoint(
        tuple(part.manifest for part in save),
        sum(part.size_bytes for part in save),
        max(part.work_seconds for part in writers),
        next((part.fraction for part in writers if part.fraction is not None), None),
        all(part.is_clean for part in save),
        sum(part.stored_bytes for part in save),
    )
