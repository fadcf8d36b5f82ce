"""This cloud reaches its buckets through the real SDKs, and runs a real agent as a local process.

This module and `job.py` also run against an earlier commit's package, so they use only its API.
"""

from __future__ import annotations

import asyncio
import functools
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import boto3
from botocore.config import Config
from cryptography.hazmat.primitives.asymmetric import rsa
from google.auth.credentials import AnonymousCredentials
from google.auth.crypt import RSASigner
from google.cloud.storage import Client
from google.oauth2.service_account import Credentials

from airflow_skynomad.checkpoints.gcs import GcsStore, pooled_session
from airflow_skynomad.checkpoints.records import encode
from airflow_skynomad.checkpoints.s3 import S3Store, client_config
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.clouds.calls import CONNECTIONS
from airflow_skynomad.clouds.interface import JobTag, MachineGroup, Quote, Request, State, Timing
from airflow_skynomad.policy.model import Mode, Region, Zone

SCHEMES = {"aws": "s3", "gcp": "gs"}


class LoopbackCloud:
    """This cloud has the user's bucket in its first region, and sells machines in `sells_in`."""

    def __init__(
        self, name: str, names: Sequence[str], sells_in: str | None, folder: Path, *, has_key: bool
    ) -> None:
        self.regions = [Region(name, "benchmark", each) for each in names]
        self.timing = Timing()
        self.agents: dict[str, subprocess.Popen[bytes]] = {}
        self._scheme, self._sells_in, self._folder = SCHEMES[name], sells_in, folder
        self._has_key = has_key

    async def quotes(self, job: JobTag) -> Sequence[Quote]:
        selling = [each for each in self.regions if each.name == self._sells_in]
        return [Quote(Zone(each, each.name, "any"), Mode.ON_DEMAND, 1.0) for each in selling]

    async def launch(self, request: Request) -> None:
        (boot := self._folder / "boot.json").write_bytes(encode(request.boot))
        command = [sys.executable, "-m", "airflow_skynomad.agent", boot, self._folder / "machine"]
        self.agents[request.token] = await asyncio.to_thread(
            subprocess.Popen, list(map(str, command))
        )

    async def machines(self, job: JobTag, region: Region) -> Sequence[MachineGroup]:
        return [
            MachineGroup(token, State.ALIVE if agent.poll() is None else State.ENDED)
            for token, agent in self.agents.items()
            if region.name == self._sells_in
        ]

    async def terminate(self, region: Region, token: str) -> None:
        self.agents[token].kill()

    def egress_usd_per_gb(self, source: Region, target: Region) -> float:
        return 0.0 if source == target else 0.02

    def store(self, region: Region) -> Store:
        return self._open(f"{self._scheme}://{region.cloud}-{region.name}")

    def open(self, url: str) -> Store | None:
        return self._open(url) if url.startswith(self._scheme) else None

    def locate(self, url: str) -> Region:
        return self.regions[0]

    def _open(self, url: str) -> Store:
        if self._scheme == "s3":
            return S3Store(_s3(), url)
        return GcsStore(_gcs(), url, _key() if self._has_key else None)


@functools.cache
def _s3() -> object:
    config = client_config().merge(Config(max_pool_connections=CONNECTIONS))
    return boto3.Session().client("s3", config=config)


@functools.cache
def _gcs() -> Client:
    anonymous = AnonymousCredentials()  # type: ignore[no-untyped-call]
    options = {"api_endpoint": os.environ["STORAGE_EMULATOR_HOST"]}
    return Client("benchmark", anonymous, pooled_session(anonymous, CONNECTIONS), None, options)


@functools.cache
def _key() -> Credentials:
    signer = RSASigner(rsa.generate_private_key(65537, 2048))  # type: ignore[no-untyped-call]
    return Credentials(signer, "airflow@benchmark.invalid", "")  # type: ignore[no-untyped-call]
