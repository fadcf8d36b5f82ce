"""This module tracks which regions' buckets can be reached."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from airflow_skynomad.checkpoints.records import NewerFormat
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.world import Channel


class BucketHealth:
    """This remembers the buckets whose last call failed."""

    def __init__(self, state: JobState, channel: Channel, notices: Notices) -> None:
        self._state, self._channel, self._notices = state, channel, notices
        self.unreachable: dict[Region, float] = {}
        """This maps each region whose bucket is failing to the time of its first failure."""

    async def can_reach(self, region: Region) -> bool:
        """Return whether a region's bucket can be reached. Only one that last failed is tested."""
        if region in self.unreachable:
            with self.using(region):
                await self._channel.head(region, self._state.journal.mailbox(0))
        return region not in self.unreachable

    @contextlib.contextmanager
    def using(self, region: Region) -> Iterator[None]:
        """Record whether the block's calls to a bucket succeed, and log and swallow errors."""
        with self._notices.tolerating(f"reach the bucket in {region.name}"):
            self.unreachable.setdefault(region, self._state.now())
            try:
                yield
            except NewerFormat as error:
                # Waiting would not help. The launch stays open for a later release to read.
                self._state.conclude(Result.FAILED, str(error))
                raise
            self.unreachable.pop(region, None)
