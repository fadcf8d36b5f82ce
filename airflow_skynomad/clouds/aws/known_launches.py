"""This module remembers instance IDs, so that instances can be terminated without a listing.

EC2 terminates only by ID, and its listing by tag fails while any zone of the region is disrupted.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass

from airflow_skynomad.clouds import calls
from airflow_skynomad.clouds.aws.account import Account

UNLISTED_SECONDS = 300.0
"""We allow EC2 this long to list a new instance. After that, an unlisted one counts as gone."""
KEPT_SECONDS = 3600.0
"""A launch is remembered for this long after EC2 stops listing its instances."""


@dataclass(frozen=True)
class KnownLaunch:
    """A `KnownLaunch` holds the instance IDs seen so far for one launch, which may not be all."""

    ids: frozenset[str] = frozenset()
    ended: frozenset[str] = frozenset()
    num_nodes: int = 1
    launched_at: float = 0.0
    seen_at: float = 0.0
    is_reserved: bool = False
    """This is true if the launch runs in a capacity reservation."""

    @property
    def left(self) -> list[str]:
        """Return the IDs of the known instances that have not been terminated."""
        return sorted(self.ids - self.ended)

    @property
    def is_whole(self) -> bool:
        return len(self.ids) >= self.num_nodes

    @property
    def is_new(self) -> bool:
        """Return whether the launch is so recent that EC2 may not list all of its instances yet."""
        return time.time() - self.launched_at < UNLISTED_SECONDS


class KnownLaunches:
    """This thread-safe record holds the known launches of one account and region, by token."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._by_token: dict[str, KnownLaunch] = {}

    def get(self, token: str) -> KnownLaunch:
        return self._by_token.get(token, KnownLaunch())

    def add(
        self,
        token: str,
        ids: Iterable[str],
        *,
        ended: Iterable[str] = (),
        num_nodes: int = 1,
        launched_at: float = 0.0,
        is_reserved: bool = False,
    ) -> None:
        """Merge new facts into a launch's record."""
        with self._lock:
            old = self.get(token)
            self._by_token[token] = KnownLaunch(
                old.ids.union(ids),
                old.ended.union(ended),
                max(old.num_nodes, num_nodes),
                max(old.launched_at, launched_at),
                time.time(),
                old.is_reserved or is_reserved,
            )

    def drop_unseen(self) -> None:
        """Forget launches unseen for an hour. Call this only after EC2 has listed instances."""
        with self._lock:
            since = time.time() - KEPT_SECONDS
            self._by_token = {k: v for k, v in self._by_token.items() if v.seen_at >= since}


def known_launches(account: Account, region: str) -> KnownLaunches:
    """Return the launches known in this account and region, which all placements share."""
    key = ("aws launches", account.conn_id, account.pinned_to, region)
    return calls.shared_blocking(key, math.inf, KnownLaunches)
