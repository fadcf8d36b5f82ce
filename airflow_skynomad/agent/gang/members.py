"""Lets the nodes of one launch exchange messages, each through its own object in the bucket."""

from __future__ import annotations

import contextlib
import threading
import time
import uuid
from dataclasses import dataclass, field, replace
from typing import Any

from airflow_skynomad.agent.background import in_background
from airflow_skynomad.agent.gang.matching import Offer, Part
from airflow_skynomad.agent.protocol import Boot
from airflow_skynomad.checkpoints.parallel import for_each
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.checkpoints.store import Conflict, Store, rewrite_gap_seconds

_LEAST_SILENCE_SECONDS = 10.0


@dataclass(frozen=True)
class Halt:
    """A node's request to end the whole gang, with its time and reason."""

    at: float
    reason: str


@dataclass(frozen=True)
class Answer:
    """A node's reply to rank 0's choice of the save to publish."""

    chosen: tuple[int, ...]
    part: Part
    """The node's snapshot of the chosen save, with its outputs as they were after the choice."""


@dataclass(frozen=True)
class Member:
    """The state that one node publishes for the others to read."""

    beat: int = 0
    """A heartbeat counter, which is 0 until the node has booted."""
    address: str | None = None
    """The node's address, which it sets once it is ready to start its command."""
    port: int | None = None
    offer: Offer = field(default_factory=Offer)
    chosen: tuple[int, ...] = ()
    """Rank 0 lists here each node's snapshot number in the save to publish next. Else empty."""
    answer: Answer | None = None
    floors: tuple[int, ...] = ()
    """Rank 0 lists here the number of each node's oldest snapshot that may yet be published."""
    kept: tuple[str, ...] = ()
    """Rank 0 lists here the manifests of the published checkpoints that must not be deleted."""
    exited: bool = False
    """The node's command exited 0. Its daemons keep running until every node's command has."""
    finished: bool = False
    """The node's command exited 0, and the list of its results is in the bucket."""
    halt: Halt | None = None
    """This node's own request to end the gang, if it has made one."""
    settled: bool = False
    """The node has nothing more to save and, if it is rank 0, nothing more to publish."""
    reported: bool = False
    """The node's final status is in the bucket."""


class NoRankLeft(RuntimeError):
    """Other nodes have claimed every rank, as when a cluster starts a pod a second time."""


def claim_rank(store: Store, boot: Boot) -> int:
    """Claim the lowest free rank of the launch by a conditional write, and return it."""
    mine = uuid.uuid4().hex.encode()
    for rank in range(boot.num_nodes):
        key = f"{boot.mailbox.gang}rank-{rank}"
        with contextlib.suppress(Conflict):  # A retry can lose to its own first try.
            store.swap(key, mine, None)
        if store.get(key) == mine:
            return rank
    raise NoRankLeft(f"all {boot.num_nodes} ranks of this launch are taken")


class Gang:
    """One node's view of all the nodes, which a background thread syncs with the bucket.

    No method waits for the bucket. A single machine is a gang of one that never writes to it.
    """

    def __init__(self, store: Store, boot: Boot) -> None:
        self.rank, self.size = boot.rank or 0, boot.num_nodes
        self.members = [Member()] * self.size
        self.interval = min(1.0, boot.heartbeat_seconds / 4)
        self._store = store
        self._prefix = boot.mailbox.gang
        self._silence = max(_LEAST_SILENCE_SECONDS, boot.heartbeat_seconds)
        self._quiet_seconds = [0.0] * self.size
        self._sent = Member()
        self._lock = threading.Lock()
        self._wake = threading.Event()

    def start(self) -> None:
        if self.size > 1:
            in_background(self._exchange)

    @property
    def me(self) -> Member:
        return self.members[self.rank]

    def tell(self, **changes: Any) -> None:
        """Change fields of this node's state, and have them sent to the other nodes."""
        with self._lock:
            self.members[self.rank] = replace(self.me, **changes)
        self._wake.set()

    def halt(self, reason: str, at: float) -> None:
        """Ask all nodes to end, unless this node has asked already."""
        if not self.me.halt:
            self.tell(halt=Halt(at, reason))

    def first_halt(self) -> tuple[int, Halt] | None:
        """Return the earliest request to end the gang and the rank that made it, if any."""
        halts = [(rank, each.halt) for rank, each in enumerate(self.members) if each.halt]
        return min(halts, key=lambda found: found[1].at, default=None)

    def silent(self) -> list[int]:
        """Return the ranks that have been silent for 10 s, or for `heartbeat_seconds` if longer."""
        return [rank for rank, quiet in enumerate(self._quiet_seconds) if quiet > self._silence]

    def others(self) -> list[Member]:
        """Return the other nodes that have booted and still send a heartbeat."""
        absent = {self.rank, *self.silent()}
        return [each for rank, each in enumerate(self.members) if each.beat and rank not in absent]

    def have_all_exited(self) -> bool:
        return all(each.exited for each in self.members)

    def have_all_reported(self) -> bool:
        is_sent = self.size == 1 or self._sent.reported
        return is_sent and all(each.reported for each in self.others())

    def _exchange(self) -> None:
        beat_at = send_at = 0.0
        peers = set(range(self.size)) - {self.rank}
        while True:
            self._wake.clear()
            began = time.monotonic()
            if began >= beat_at:
                beat_at = began + self._silence / 5
                self.tell(beat=self.me.beat + 1)
            try:
                if self.me != self._sent:
                    time.sleep(max(0.0, send_at - time.monotonic()))
                    self._store.put(self._key(self.rank), encode(me := self.me))
                    self._sent, send_at = me, time.monotonic() + rewrite_gap_seconds(self._store)
                for_each(self._hear, peers)
            except Exception:  # The link warns of a bucket that is failing.
                time.sleep(self.interval)
                continue
            self._wake.wait(self.interval)
            # Only time in which we could hear counts as another's silence.
            passed = min(time.monotonic() - began, 2 * self.interval)
            for rank in peers:
                if self.members[rank].beat:
                    self._quiet_seconds[rank] += passed

    def _key(self, rank: int) -> str:
        return f"{self._prefix}node-{rank}.json"

    def _hear(self, rank: int) -> None:
        if found := self._store.read(self._key(rank)):
            member = decode(Member, found.data)
            if member.beat != self.members[rank].beat:
                self._quiet_seconds[rank] = 0.0
            self.members[rank] = member
