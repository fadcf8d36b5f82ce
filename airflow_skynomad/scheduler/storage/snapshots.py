"""This module finds a job's snapshots for a reader that does not drive the job. Calls block."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TypeVar

from airflow_skynomad.checkpoints.head import read_head
from airflow_skynomad.checkpoints.manifest import Corrupt
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.state.journal import Journal, Saved
from airflow_skynomad.scheduler.state.tries import is_spent
from airflow_skynomad.scheduler.storage.journals import read_journal

T = TypeVar("T")

JOB_URL = re.compile(r"(?P<bucket>(?:s3://|gs://|file:///).+)/(?:jobs|logs)/(?P<job>[a-z0-9-]+)/?")
READ_TRIES = 10
"""A read is tried at most this many times if the running job keeps replacing the snapshot."""


class NoSnapshot(BadArgument):
    """The job has no snapshot now, or not as many as were asked for."""


class SnapshotReader:
    """This reads the snapshots of one job, which may be running, and changes nothing."""

    def __init__(self, home: Store, job: str, store_of: Callable[[Region], Store]) -> None:
        self._home, self._job, self._store_of = home, job, store_of
        self.journal = self._load()

    def snapshots(self) -> list[Saved]:
        """Return the job's snapshots, newest first, including any not yet in the journal."""
        journal = self.journal = self._load()
        if is_spent(journal):
            return []
        for launch in journal.launches:
            if launch.number == journal.publisher and not launch.is_sealed:
                head = read_head(self._store_of(launch.region), journal.mailbox(launch.number).head)
                if head.checkpoints:
                    return [Saved(each, launch.region) for each in head.checkpoints]
        return journal.saved

    def read(self, use: Callable[[Store, Saved], T], older: int = 0) -> T:
        """Call `use` with the newest snapshot, or the one that is `older` places before it."""
        failed, tries = None, 0
        while True:
            if older >= len(found := self.snapshots()):
                raise NoSnapshot(self._why_none(len(found)))
            try:
                return use(self._store_of(found[older].region), found[older])
            except Corrupt as error:
                if found[older] == failed or (tries := tries + 1) == READ_TRIES:
                    raise SkyNomadError(
                        f"The snapshot of job {self._job} cannot be read: {error}."
                    ) from None
                failed = found[older]

    def _load(self) -> Journal:
        if not (found := read_journal(self._home, self._job)):
            raise BadArgument(
                f"Found no job {self._job!r} in {self._home.url}. Clean-up may have removed it."
            )
        if found[0].spec.shard:
            raise BadArgument(
                f"Job {self._job} is a shard of a batch, which has no checkpoint. Its finished "
                f"results are delivered to {found[0].output_url}."
            )
        return found[0]

    def _why_none(self, count: int) -> str:
        job = f"Job {self._job}"
        if count:
            return f"{job} has {count} snapshot{'s' * (count > 1)}, numbered from 0."
        if is_spent(self.journal):
            return (
                f"{job} has succeeded, so its checkpoint was deleted. keep_checkpoint=True, or "
                f"--keep-checkpoint, keeps one. Its results are in {self.journal.output_url}."
            )
        if self.journal.is_done:
            return f"{job} has no checkpoint: it saved none, or clean-up has removed it."
        return f"{job} has saved no checkpoint yet."
