"""Which regions' buckets answer."""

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
    def __init__(self, state: JobState, channel: Channel, notices: Notices) -> None:
        self._state, self._channel, self._notices = state, channel, notices
        self.unreachable: dict[Region, float] = {}
        """The buckets that have failed, and since when."""

    async def can_reach(self, region: Region) -> bool:
        """Makes a call only for a bucket that has failed."""
        if region in self.unreachable:
            with self.using(region):
                await self._channel.head(region, self._state.journal.mailbox(0))
        return region not in self.unreachable

    @contextlib.contextmanager
    def using(self, region: Region) -> Iterator[None]:
        with self._notices.tolerating(f"reach the bucket in {region.name}"):
            self.unreachable.setdefault(region, self._state.now())
            try:
                yield
            except NewerFormat as error:
                # No outage, so waiting is no use. The launch stays open for a later release.
                self._state.conclude(Result.FAILED, str(error))
                raise
            self.unreachable.pop(region, None)
