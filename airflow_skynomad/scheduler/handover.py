"""Bringing the newest checkpoint to a new machine's region while that machine provisions."""

from __future__ import annotations

import asyncio

from airflow_skynomad.checkpoints.manifest import Corrupt
from airflow_skynomad.scheduler import story
from airflow_skynomad.scheduler.journal import Launch, Phase, Saved
from airflow_skynomad.scheduler.run import Run


class Handover:
    """A copy can take minutes, so it runs beside the loop. A new driver just starts it again."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._copy: tuple[Saved, int, asyncio.Task[int]] | None = None

    async def advance(self, launch: Launch) -> None:
        """Move a `STARTING` launch to `RUNNING` once it has something final to restore."""
        run, journal = self._run, self._run.journal
        if any(
            other.number == journal.publisher and not other.is_sealed for other in journal.launches
        ):
            return
        while journal.saved and journal.saved[0].region != launch.region:
            saved = journal.saved[0]
            try:
                moved = await self._carry(saved, launch)
            except Corrupt as error:
                story.corrupt(journal.saved, str(error))
                del journal.saved[0]
                continue
            if moved is None:
                return
            usd = run.pay_egress(saved.region, launch.region, moved)
            story.carried(saved.region, launch.region, moved, usd)
            journal.saved[0] = Saved(saved.checkpoint, launch.region)
        launch.restore = journal.saved[0].checkpoint if journal.saved else None
        launch.phase, journal.publisher = Phase.RUNNING, launch.number

    async def _carry(self, saved: Saved, launch: Launch) -> int | None:
        """The bytes copied, or None while the copy goes on."""
        if not self._copy or self._copy[:2] != (saved, launch.number):
            self.abandon()
            copy = self._run.channel.carry(saved.region, launch.region, saved.checkpoint.manifests)
            self._copy = saved, launch.number, asyncio.create_task(copy)
        task = self._copy[2]
        await asyncio.wait([task], timeout=self._run.spec.poll_seconds)
        if not task.done():
            return None
        self._copy = None
        return task.result()

    def abandon(self) -> None:
        if self._copy:
            self._copy[2].cancel()
        self._copy = None
