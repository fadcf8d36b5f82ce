"""Several jobs in one simulated account, each with a driver of its own."""

import asyncio
import json
from collections import Counter
from dataclasses import replace

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.clouds.interface import Refused
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, JobSpec, Result, Try
from airflow_skynomad.simulation.clock import virtual_now
from chaos.cloud import OUTPUT_URL
from tests.fakes.simulated import HOUR, JOB, CheapestSpot, Market, SimulatedCloud, Workload

MINUTE = 60


class Account(SimulatedCloud):
    """The quotas are those of the region `west`. Any other region has no limit."""

    def __init__(self, spot, on_demand=0, markets=None, policy=None):
        super().__init__(markets or [Market("west-a")], policy=policy or Thrifty())
        self.quotas = {("west", Mode.SPOT): spot, ("west", Mode.ON_DEMAND): on_demand}
        self.home, self.names, self.tickets = self.stores[self.regions[0]], {}, {}
        self.refused, self.note_calls = [], Counter()
        self.before_note = lambda: asyncio.sleep(0)

    async def launch(self, request):
        try:
            await super().launch(request)
        except Refused:
            self.refused.append((self.names[request.job.key], request.mode, virtual_now()))
            raise

    def world(self):
        world = super().world()
        return replace(world, notes=_Watched(self, world.notes))

    def start(self, name, *, at=0.0, work=1.0, due=24.0, workload=None, **spec):
        """Hours, all from the test's start. The task's result is the journal."""
        job = replace(JOB, task_id=name)
        self.names[job.key] = name
        self.workloads[job.key] = Workload(work * HOUR, **(workload or {}))

        async def run():
            await asyncio.sleep(at * HOUR - virtual_now())
            self.tickets[name] = await api.submit(
                self.world(),
                job,
                JobSpec(Program(("job",)), work * HOUR, output_url=OUTPUT_URL, **spec),
                deadline=lambda start: Deadline(due * HOUR, "the test"),
                attempt=Try(),
            )
            return await self.take_over(name)

        return asyncio.create_task(run())

    async def take_over(self, name):
        world, ticket = self.world(), self.tickets[name]
        await api.drive(world, ticket, self.policy)
        return (await world.journals.load(ticket.job))[0]

    def machines_of(self, name):
        return [each for each in self.workers if self.names[each.request.job.key] == name]

    @property
    def order(self):
        return [self.names[each.request.job.key] for each in self.workers]

    def notes(self, kind):
        return {e.key: json.loads(self.home.get(e.key)) for e in self.home.list(f"notes/{kind}/")}


class Thrifty(CheapestSpot):
    """The cheapest spot, and no probes."""

    def probes(self, situation):
        return []


class _Watched:
    """Counts the calls for the notes of quotas, and lets a test delay or break them."""

    def __init__(self, account, notes):
        self._account, self._notebook = account, notes

    async def read_note(self, key):
        await self._note("read", key)
        return await self._notebook.read_note(key)

    async def swap_note(self, key, data, version):
        await self._note("write", key)
        return await self._notebook.swap_note(key, data, version)

    async def _note(self, kind, key):
        if key.startswith("notes/quotas/"):
            self._account.note_calls[kind] += 1
            await self._account.before_note()


def launched(account, name, index=0):
    """In minutes."""
    return account.machines_of(name)[index].launched_at / MINUTE


def is_on_time(journal):
    is_success = journal.verdict.result is Result.SUCCEEDED
    return is_success and journal.results.finished_at <= journal.deadline.at
