"""A shell command as a whole job, on one of the public clouds' emulators."""

import asyncio
import contextlib
import time
from dataclasses import replace

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.connections import connect
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Try

JOB = JobId("test", "dag", "run", "task")


class Job:
    def __init__(self, world, driving, patience_seconds):
        self.world, self._driving, self._patience_seconds = world, driving, patience_seconds

    async def journal(self):
        return (await self.world.journals.load(JOB.key))[0]

    async def until(self, condition):
        async with asyncio.timeout(self._patience_seconds):
            while not condition():
                assert not self._driving.done(), self._driving.result()
                await asyncio.sleep(0.1)

    async def outcome(self):
        return await asyncio.wait_for(asyncio.shield(self._driving), self._patience_seconds)

    def result(self, outcome, name):
        store = self.world.fleet.clouds[0].open(outcome.summary["output_url"])
        return store.get(name).decode().strip()


@contextlib.asynccontextmanager
async def running(
    placements,
    command,
    *,
    program=None,
    patience_seconds=150,
    window_seconds=6000,
    clock=time.time,
    **spec,
):
    """With the default window, the job takes any offer at once and waits for none."""
    attempt = spec.pop("attempt", Try())
    world = replace(await asyncio.to_thread(connect, placements), now=clock)
    ticket = await api.submit(
        world,
        JOB,
        JobSpec(
            Program(("bash", "-c", command), **program or {}),
            **{"work_seconds": 3600, "cold_start_seconds": 5, "poll_seconds": 0.5, **spec},
        ),
        deadline=lambda now: Deadline(now + window_seconds, "the test"),
        attempt=attempt,
    )
    driving = asyncio.create_task(api.drive(world, ticket))
    try:
        yield Job(world, driving, patience_seconds)
    finally:
        driving.cancel()
        await asyncio.wait([driving])


async def run(placements, command, **options):
    async with running(placements, command, **options) as job:
        return await job.outcome()
