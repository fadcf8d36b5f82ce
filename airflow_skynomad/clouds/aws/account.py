"""This module holds an AWS account's SDK clients and cached results, which all jobs share."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar, TypeVarTuple

from botocore.config import Config

from airflow_skynomad.checkpoints.s3 import client_config
from airflow_skynomad.clouds import calls

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

TRIES = 3


@dataclass(eq=False)
class Clients:
    """`Clients` makes and caches boto3 clients. They share one session to save memory."""

    session: Any
    config: Config
    verify: bool | str | None
    endpoint_url: Callable[[str], str | None]
    """This returns the user's custom endpoint for a service, or None."""
    _made: dict[tuple[str, str, int], Any] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)
    _account_id: str | None = None

    def get(self, service: str, region: str, tries: int = TRIES) -> Any:
        key = service, region, tries
        if key not in self._made:
            with self._lock:  # Clients are thread-safe, but a session is not.
                self._made[key] = self._made.get(key) or self._make(*key)
        return self._made[key]

    def account_id(self, region: str) -> str:
        if self._account_id is None:
            self._account_id = str(self.get("sts", region).get_caller_identity()["Account"])
        return self._account_id

    def _make(self, service: str, region: str, tries: int) -> Any:
        endpoint_url = self.endpoint_url(service)
        if service == "s3":
            ours = client_config(endpoint_url)
            ours = ours.merge(Config(s3=ours.s3 | (self.config.s3 or {})))
        else:
            ours = Config(
                connect_timeout=5,
                read_timeout=30,
                retries={"mode": "standard", "total_max_attempts": tries},
            )
        config = self.config.merge(ours).merge(Config(max_pool_connections=calls.CONNECTIONS))
        return self.session.client(
            service, region, endpoint_url=endpoint_url, config=config, verify=self.verify
        )


@dataclass(frozen=True)
class Account:
    """An `Account` makes calls to AWS through one Airflow connection, and caches their results."""

    conn_id: str
    clients: Callable[[], Clients]
    """This blocking function returns the SDK clients, from the connection's latest settings."""
    pinned_to: str | None = None
    """If this is set, `clients` raises unless the connection leads to this account ID."""

    @property
    def _key(self) -> Hashable:
        return (self.conn_id, self.pinned_to) if self.pinned_to else self.conn_id

    def client(self, service: str, region: str, tries: int = TRIES) -> Any:
        return self.clients().get(service, region, tries)

    def pages(self, service: str, region: str, operation: str, key: str, **ask: Any) -> list[Any]:
        """Call a paginated operation, and return the items under `key` from all of its pages."""
        pages = self.client(service, region).get_paginator(operation).paginate(**ask)
        return [item for page in pages for item in page[key]]

    async def shared(
        self, seconds: float, look_up: Callable[[Account, *Arguments], T], *arguments: *Arguments
    ) -> T:
        """Return `look_up(self, *arguments)`, cached for `seconds` for all jobs in the process."""
        key = (self._key, look_up, *arguments)
        return await calls.shared(key, seconds, lambda: look_up(self, *arguments))

    def forget(self, look_up: Callable[[Account, *Arguments], T], *arguments: *Arguments) -> None:
        """Invalidate the result that `shared` has cached for this look-up."""
        calls.forget((self._key, look_up, *arguments), calls.LISTING_GAP_SECONDS)
