"""One job on the simulated cloud, with short ways to submit and drive it."""

import asyncio
import itertools

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.policy.model import Choice, Decision, Mode
from airflow_skynomad.policy.rules import forced_decision
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Try
from airflow_skynomad.scheduler.storage.buckets import Buckets
from airflow_skynomad.scheduler.world import Fleet, World
from airflow_skynomad.simulation.clock import virtual_now
from chaos import cloud
from chaos.cloud import HOUR, INPUT_URL, OUTPUT_URL, Market
from chaos.machine import Workload

__all__ = ["HOUR", "INPUT_URL", "JOB", "Market", "SimulatedCloud", "Workload"]
JOB = JobId("test", "dag", "run", "task")


class CheapestSpot:
    """A policy whose every step can be worked out by hand."""

    def probes(self, situation):
        last = situation.last_probe_hours
        is_due = last is None or situation.now_hours >= last + 2
        return list(situation.history) if is_due else []

    def decide(self, situation):
        spot = [offer for offer in situation.offers if offer.mode is Mode.SPOT]
        spot.sort(key=lambda offer: offer.usd_per_hour)
        return forced_decision(situation) or Decision([Choice(o, "cheapest") for o in spot])


class SimulatedCloud(cloud.SimulatedCloud):
    def __init__(self, markets, workload=None, policy=None):
        super().__init__(markets, workload or Workload())
        self.policy, self.secrets, self._ids = policy or CheapestSpot(), {}, itertools.count()

    @property
    def route(self):
        return [(m.request.zone.name, m.request.mode.value) for m in self.workers]

    def world(self):
        async def inline(call):
            return call()

        fleet = Fleet([self])
        buckets = Buckets(fleet, inline, self.secrets.get)
        new_id = map("id-{}".format, self._ids).__next__
        return World(fleet, buckets, buckets, virtual_now, new_id, buckets, buckets, logs=buckets)

    async def submit(self, deadline_hours=15, attempt=(1, 0), **spec):
        spec = {"work_seconds": self.workload.seconds, "output_url": OUTPUT_URL} | spec
        return await api.submit(
            self.world(),
            JOB,
            JobSpec(Program(("job",)), **spec),
            deadline=lambda start: Deadline(start + deadline_hours * HOUR, "the test"),
            attempt=Try(*attempt),
        )

    def drive(self, ticket):
        return asyncio.create_task(api.drive(self.world(), ticket, self.policy))

    async def run(self, *arguments, **spec):
        return await self.drive(await self.submit(*arguments, **spec))

    async def journal(self):
        return (await self.world().journals.load(JOB.key))[0]
