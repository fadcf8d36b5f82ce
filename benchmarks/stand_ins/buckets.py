"""This module emulates both clouds' buckets, and fakes an agent's files when they are read."""

from __future__ import annotations

import contextlib
import re
import time
from collections import defaultdict
from dataclasses import dataclass

from airflow_skynomad.agent.protocol import Action, Mailbox, Orders, Stage, Status
from airflow_skynomad.checkpoints.head import Checkpoint, Superseded, publish
from airflow_skynomad.checkpoints.memory import MemoryStore
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.checkpoints.store import Versioned

HEARTBEAT_SECONDS = 15.0
"""At each heartbeat, a faked job prints a line and saves a checkpoint."""
LINE = "step 1200: loss 0.4321"

_JOURNAL = re.compile(r"jobs/([^/]+)/journal\.json")
_MAILBOX = re.compile(r"(jobs/([^/]+)/\d+/)launches/(\d+)/")


@dataclass
class _Agent:
    mailbox: Mailbox
    started_at: float
    heartbeats: int = 0

    def catch_up(self, store: MemoryStore) -> None:
        while (work := self.heartbeats * HEARTBEAT_SECONDS) <= time.time() - self.started_at:
            with contextlib.suppress(Superseded):
                saved = Checkpoint((f"{self.mailbox.prefix}manifest-{work:.0f}",), 10**9, work)
                publish(store, self.mailbox.head, saved)
            store.put(self.mailbox.log(0, self.heartbeats), f"{LINE}\n".encode())
            self.heartbeats += 1
            at, segments = self.started_at + work, self.heartbeats
            status = Status(Stage.RUNNING, at, self.started_at, work, log_segments=segments)
            store.put(self.mailbox.status(0), encode(status))


class Buckets:
    """This class keeps objects in memory and records journal writes. Every bucket exists."""

    def __init__(self) -> None:
        self.stores: dict[str, MemoryStore] = defaultdict(MemoryStore)
        self.journal_writes: dict[str, list[float]] = defaultdict(list)
        """The times at which each job's journal was written."""
        self.started: set[str] = set()
        """The jobs whose machines have been told to run."""
        self._agents: dict[str, _Agent] = {}

    def read(self, bucket: str, key: str) -> Versioned | None:
        if (launch := _MAILBOX.match(key)) and (agent := self._agents.get(launch[0])):
            agent.catch_up(self.stores[bucket])
        return self.stores[bucket].read(key)

    def write(self, bucket: str, key: str, data: bytes, condition: str | None = None) -> str:
        """Write an object and return its new version, or raise `Conflict`.

        `condition` is the version that the object must have, or "0" if it must not exist.
        """
        store = self.stores[bucket]
        if condition is None:
            condition = found.version if (found := store.read(key)) else "0"
        version = store.swap(key, data, None if condition == "0" else condition)
        if journal := _JOURNAL.fullmatch(key):
            self.journal_writes[journal[1]].append(time.time())
        elif launch := _MAILBOX.match(key):
            mailbox = Mailbox(launch[1], int(launch[3]))
            if key == mailbox.orders and decode(Orders, data).action is Action.RUN:
                self._agents.setdefault(mailbox.root, _Agent(mailbox, time.time()))
                self.started.add(launch[2])
        return version

    def listing(
        self, bucket: str, prefix: str, by_folder: bool
    ) -> tuple[dict[str, int], list[str]]:
        """Return the sizes of the objects under a prefix, and its subfolders if `by_folder`."""
        store = self.stores[bucket]
        sizes = dict(sorted((entry.key, entry.size) for entry in store.list(prefix)))
        if not by_folder:
            return sizes, []
        here = {key: size for key, size in sizes.items() if "/" not in key[len(prefix) :]}
        return here, [f"{prefix}{name}/" for name in store.folders(prefix)]
