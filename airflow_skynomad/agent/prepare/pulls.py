"""This module copies objects from another cloud into this machine's bucket, through signed URLs."""

from __future__ import annotations

import contextlib
import functools
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path

from airflow_skynomad.agent.background import in_background
from airflow_skynomad.agent.prepare.connections import Connections
from airflow_skynomad.agent.prepare.signed_urls import Absent, DownloadFailed, SignedUrls
from airflow_skynomad.agent.protocol import Pull, Source
from airflow_skynomad.checkpoints.files import upload_file
from airflow_skynomad.checkpoints.parallel import for_each_object
from airflow_skynomad.checkpoints.records import decode
from airflow_skynomad.checkpoints.store import Missing, Store, is_inside

PATIENCE_SECONDS = 600.0
"""A download fails after this long without receiving any bytes."""


class PullFailed(Exception):
    """A copy from another cloud failed. The message names the key, and never the secret URL."""


class Puller:
    """A puller copies objects from another cloud into our bucket, when the driver asks it to."""

    def __init__(
        self, store: Store, prefix: str, scratch: Path, patience: float = PATIENCE_SECONDS
    ) -> None:
        self._store = store
        self._prefix = prefix
        self._scratch = scratch
        self._patience = patience

    def serve(self, is_wanted: Callable[[], bool], interval: float) -> None:
        """Poll the bucket for requests, and carry them out while `is_wanted()` is true.

        Each request gets a thread, so that the job's code never waits behind its data.
        """
        pulls: dict[str, Future[None]] = {}
        while is_wanted():
            keys = {entry.key for entry in self._store.list(self._prefix)}
            for name in (key.removesuffix(".json") for key in keys if key.endswith(".json")):
                if name not in pulls and f"{name}.done" not in keys:
                    pulls[name] = in_background(functools.partial(self.answer, name))
            for name in [name for name, pull in pulls.items() if pull.done()]:
                pulls.pop(name).result()
            time.sleep(interval)

    def answer(self, name: str) -> None:
        """Copy the objects that one request lists, and write the outcome to `<name>.done`."""

        def read() -> Pull:
            return decode(Pull, self._store.get(f"{name}.json"))

        answer = ""
        try:
            with contextlib.closing(Connections()) as connections:
                pull = read()
                urls = SignedUrls(connections, pull.sources, lambda: read().sources, self._patience)
                bring = functools.partial(self._bring, pull, urls)
                for sources in (pull.objects, pull.last):
                    for_each_object(bring, sources, lambda source: source.size)
        except Missing:  # The driver has withdrawn the list.
            return
        except Absent as absent:
            answer = str(absent)
        except DownloadFailed as error:
            raise PullFailed(str(error)) from None
        self._store.put(f"{name}.done", answer.encode())

    def _bring(self, pull: Pull, urls: SignedUrls, source: Source) -> None:
        if not is_inside(source.key):
            raise Absent(repr(source.key), "is outside its bucket")
        if not pull.is_all_lacking and self._store.size(source.key) == source.size:
            return
        self._scratch.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=self._scratch) as file:
            urls.download(source, file.fileno(), 0, source.size)
            upload_file(self._store, Path(file.name), source.key, source.size)
