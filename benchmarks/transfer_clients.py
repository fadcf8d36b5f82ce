"""These clients move a folder to a bucket and back, for `transfer.py` to compare.

Each imports its SDK itself, so that a process holds only the one it uses.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Protocol

from airflow_skynomad.checkpoints.open import open_store
from airflow_skynomad.checkpoints.parallel import WORKERS
from airflow_skynomad.checkpoints.restore import restore_snapshot
from airflow_skynomad.checkpoints.tree import scan
from airflow_skynomad.checkpoints.upload import Snapshot, upload_snapshot


class Transfers(Protocol):
    """This is the interface of a client that uploads and downloads a folder."""

    def upload(self, folder: Path) -> None: ...

    def download(self, folder: Path) -> None:
        """Create `folder`, with what `upload` sent."""


class Ours:
    """This client uses SkyNomad's snapshot and restore."""

    def __init__(self, url: str) -> None:
        self._store = open_store(url)

    def upload(self, folder: Path) -> None:
        upload_snapshot(self._store, "snapshot/", scan(folder), folder.joinpath, Snapshot())

    def download(self, folder: Path) -> None:
        restore_snapshot(self._store, "snapshot/manifest.json", folder)


class Boto3:
    """This client transfers files with boto3, on a pool of threads."""

    def __init__(self, url: str) -> None:
        import boto3
        from boto3.s3.transfer import TransferConfig

        self._client = boto3.client("s3")
        # Use no multipart transfers, which moto makes unfairly slow.
        self._whole = TransferConfig(multipart_threshold=2**40)
        self._bucket = url.split("/")[2]

    def upload(self, folder: Path) -> None:
        def send(file: Path) -> None:
            self._client.upload_file(str(file), self._bucket, file.name, Config=self._whole)

        with ThreadPoolExecutor(WORKERS) as pool:
            list(pool.map(send, folder.iterdir()))

    def download(self, folder: Path) -> None:
        def fetch(key: str) -> None:
            self._client.download_file(self._bucket, key, str(folder / key), Config=self._whole)

        folder.mkdir()
        objects = self._client.list_objects_v2(Bucket=self._bucket)["Contents"]
        with ThreadPoolExecutor(WORKERS) as pool:
            list(pool.map(fetch, (each["Key"] for each in objects)))


class TransferManager:
    """This client transfers files with Cloud Storage's transfer manager."""

    def __init__(self, url: str) -> None:
        from google.auth.credentials import AnonymousCredentials
        from google.cloud.storage import Client, transfer_manager

        self._manager = transfer_manager
        anonymous = AnonymousCredentials()  # type: ignore[no-untyped-call]
        self._bucket = Client("benchmark", anonymous).bucket(url.split("/")[2])
        self._options = {"worker_type": transfer_manager.THREAD, "max_workers": WORKERS}

    def upload(self, folder: Path) -> None:
        pairs = [(str(file), self._bucket.blob(file.name)) for file in folder.iterdir()]
        self._manager.upload_many(pairs, raise_exception=True, **self._options)

    def download(self, folder: Path) -> None:
        folder.mkdir()
        pairs = [(blob, str(folder / blob.name)) for blob in self._bucket.list_blobs()]
        # By default it reads 8 kB at a time, and Python is then the limit.
        at_once = {"single_shot_download": True}
        self._manager.download_many(
            pairs, download_kwargs=at_once, raise_exception=True, **self._options
        )
