"""A gang's checkpoints: each node offers parts, and rank 0 publishes those of one save."""

from __future__ import annotations

import contextlib
import threading
import time
from dataclasses import replace
from pathlib import Path

from airflow_skynomad.agent.background import in_background
from airflow_skynomad.agent.capture import Capture
from airflow_skynomad.agent.disk import CHECKPOINT, COMMITS, Disk
from airflow_skynomad.agent.gang import Gang
from airflow_skynomad.agent.link import Link
from airflow_skynomad.agent.matching import COMMIT, Part, marks_of, most_writes, newest_save
from airflow_skynomad.agent.process import Process
from airflow_skynomad.agent.protocol import Boot
from airflow_skynomad.agent.publisher import Publisher
from airflow_skynomad.agent.tally import Tally
from airflow_skynomad.agent.wholeness import SETTLE_SECONDS
from airflow_skynomad.checkpoints.head import Checkpoint, Superseded, publish
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.checkpoints.tree import Tree, scan
from airflow_skynomad.checkpoints.upload import Snapshot, upload_snapshot

PARTS_WAITING = 16
"""How many saves one node's uploads may be ahead of another's."""


class GangPublisher(Publisher):
    def __init__(self, store: Store, boot: Boot, gang: Gang, link: Link) -> None:
        super().__init__(store, boot)
        self._gang = gang
        self._link = link
        self._lock = threading.Lock()
        self._tending = threading.Lock()
        self._keys: dict[int, tuple[str, set[str]]] = {}
        """The manifest and all the keys of each of our parts that is in the bucket."""
        self._tally: Tally | None = None
        self._saves: set[frozenset[tuple[str, int]]] = set()
        """The marks of our first two saves: enough to tell that the job has saved again."""
        self._seen_at: dict[str, float] = {}
        """When each shape of name first showed, on any node."""
        self._published = [0] * gang.size
        """The number of each rank's part in the newest checkpoint."""
        self._kept_manifests: tuple[str, ...] = ()
        self._kept_seen: tuple[str, ...] = ()
        self._published_at = 0.0

    def begin(self, checkpoint: Checkpoint | None, disk: Disk) -> None:
        if checkpoint:
            self._restore(checkpoint, disk)
            publish(self._store, self._boot.mailbox.head, checkpoint)
            self._kept_manifests = checkpoint.manifests
        disk.make_directories()
        if not self.latest.key:  # Even a node that never saves needs a manifest to offer.
            self.latest = upload_snapshot(self._store, self._new_prefix(), {}, Path, Snapshot())
        self._tally = Tally(disk)
        marks = self.marks(self.borrowed.own(scan(disk.checkpoint), f"{CHECKPOINT}/"))
        start = checkpoint or Checkpoint((), 0, 0.0)
        self._offer(self.latest, start.work_seconds, start.fraction, marks)
        in_background(self._keep_tending)

    def watch(self, job: Process) -> None:
        if self._tally:
            self._tally.writing = job.writing

    @property
    def changes(self) -> int:
        return self._tally.changes if self._tally else 0

    def marks(self, tree: Tree) -> dict[str, int]:
        counts = self._tally.counts() if self._tally else {}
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
        # Counted from the gang's last, so that all nodes want the same save next.
        if (kept := self._gang.members[0].kept) != self._kept_seen:
            self._kept_seen, self._published_at = kept, now
        return now - self._published_at

    def offer_no_more(self) -> None:
        with self._lock:
            self._gang.tell(offer=replace(self._gang.me.offer, is_last=True))

    def tend(self) -> None:
        with self._tending:
            if self._gang.rank == 0 and all(each.offer.parts for each in self._gang.members):
                self._publish_newest()
            self._delete_unused()

    def _record(
        self, snapshot: Snapshot, capture: Capture, work_seconds: float, fraction: float | None
    ) -> None:
        self._offer(snapshot, work_seconds, fraction, capture.marks)

    def _offer(
        self, snapshot: Snapshot, work_seconds: float, fraction: float | None, marks: dict[str, int]
    ) -> None:
        with self._lock:
            self.latest, offer = snapshot, self._gang.me.offer
            number = offer.parts[-1].number + 1 if offer.parts else 0
            if marks and len(self._saves) < 2:
                self._saves.add(frozenset(marks.items()))
            is_repeat = len(self._saves) > 1 or most_writes(marks) > 1
            size = snapshot.manifest.size_bytes
            part = Part(number, snapshot.key, size, work_seconds, fraction, marks, is_repeat)
            self._keys[number] = (snapshot.key, {snapshot.key, *snapshot.manifest.blobs})
            self._gang.tell(offer=replace(offer, parts=(*offer.parts, part)[-PARTS_WAITING:]))

    def _keep_tending(self) -> None:
        while not self._gang.me.settled:
            try:
                self.tend()
            except Superseded:
                self._link.superseded.set()
                return
            except Exception as error:
                self._link.warn("gang", f"checkpoints are not being published: {error}")
            time.sleep(self._gang.interval)

    def _publish_newest(self) -> None:
        now, offers = time.monotonic(), []
        for member, floor in zip(self._gang.members, self._published, strict=True):
            parts = member.offer.parts
            if parts[0].number == 0:  # The ranks that write these are known from the restore.
                self._seen_at.update(dict.fromkeys(parts[0].marks, float("-inf")))
            for shape in member.offer.shapes:
                self._seen_at.setdefault(shape, now)
            offers.append(replace(member.offer, parts=tuple(p for p in parts if p.number >= floor)))
        familiar = {shape for shape, at in self._seen_at.items() if now - at >= SETTLE_SECONDS}
        save = newest_save(offers, familiar)
        if save and (numbers := [part.number for part in save]) != self._published:
            head = publish(self._store, self._boot.mailbox.head, _as_checkpoint(save))
            self._published = numbers
            self._kept_manifests = tuple(key for each in head.checkpoints for key in each.manifests)
        floors = tuple(
            max(floor, offer.parts[0].number)
            for floor, offer in zip(self._published, offers, strict=True)
        )
        if (floors, self._kept_manifests) != (self._gang.me.floors, self._gang.me.kept):
            self._gang.tell(floors=floors, kept=self._kept_manifests)
        is_stuck = any(floor > done for floor, done in zip(floors, self._published, strict=True))
        self._link.warn("gang", _STUCK if is_stuck else None)

    def _delete_unused(self) -> None:
        leader = self._gang.members[0]
        floor = leader.floors[self._gang.rank] if leader.floors else 0
        with self._lock:
            parts = dict(self._keys)
        unused = {n for n, (key, _) in parts.items() if n < floor and key not in leader.kept}
        used = (keys for number, (_, keys) in parts.items() if number not in unused)
        keys = set[str]().union(*(parts[number][1] for number in unused)).difference(*used)
        if unused:
            with contextlib.suppress(Exception):  # Then they are tried again.
                self._store.delete(sorted(keys))
                with self._lock:
                    self._keys = {n: part for n, part in self._keys.items() if n not in unused}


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
    )
