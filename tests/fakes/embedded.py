"""One job on the embedded cloud: the real loop, real agents and a shell command."""

import asyncio
import contextlib
import time

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.clouds.local.cloud import LocalCloud
from airflow_skynomad.clouds.local.machine import End, Machine
from airflow_skynomad.markets.market import ZoneTrace
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, JobSpec, Try
from airflow_skynomad.scheduler.storage.buckets import real_world
from tests.fakes.simulated import JOB, CheapestSpot

_QUICK = {"cold_start_seconds": 2, "poll_seconds": 0.2}


class EmbeddedJob:
    """Its commands find `root` in `$ROOT`, and its spot capacity never runs out."""

    def __init__(self, root, caplog):
        self.root, self._caplog = root, caplog
        market = {"a": ZoneTrace("a", "r", "local", 600.0, 3.0, (2, 2), ((0.0, 1.0),))}
        cloud = LocalCloud(root, market)
        self.world, self.store = real_world([cloud], lambda _: None), cloud.store(cloud.regions[0])

    @contextlib.asynccontextmanager
    async def running(self, command, setup=None, image=None, attempt=(1, 0), **spec):
        setup = setup and ("bash", "-c", setup)
        program = Program(("bash", "-c", command), setup, {"ROOT": str(self.root)}, image=image)
        ticket = await api.submit(
            self.world,
            JOB,
            JobSpec(program, **{"work_seconds": 600, **_QUICK, **spec}),
            deadline=lambda now: Deadline(now + 3600, "the test"),
            attempt=Try(*attempt),
        )
        self._driving = asyncio.create_task(api.drive(self.world, ticket, CheapestSpot()))
        try:
            yield
        finally:
            self._driving.cancel()
            await api.cancel(self.world, ticket, "the test is over")

    @property
    def machines(self):
        found = [Machine(path.parent) for path in self.root.glob("machines/*/boot-0.json")]
        return sorted(found, key=lambda machine: machine.record().launched_at)

    def preempt(self, with_notice):
        if with_notice:
            self.machines[-1].notice.touch()
        else:
            self.machines[-1].destroy(End(time.time(), preempted=True))

    async def journal(self):
        return (await self.world.journals.load(JOB.key))[0]

    async def until_logged(self, text, times=1):
        async with asyncio.timeout(60):
            while self._caplog.text.count(text) < times:
                assert not self._driving.done(), self._driving.result()
                await asyncio.sleep(0.02)

    async def until_saved(self):
        async with asyncio.timeout(60):
            while not (await self.journal()).saved:  # noqa: ASYNC110
                await asyncio.sleep(0.05)

    async def outcome(self):
        return await asyncio.wait_for(self._driving, 60)
