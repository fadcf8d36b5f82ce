"""Journals, machines and copies as a job would have left them, on any cloud."""

import asyncio
import time

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.checkpoints.head import Checkpoint
from airflow_skynomad.clouds.interface import Request
from airflow_skynomad.connections import connect_cloud
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Try
from airflow_skynomad.scheduler.state.journal import (
    Journal,
    Saved,
    Verdict,
    dump,
    journal_key,
    parse,
)
from airflow_skynomad.scheduler.state.kept_log import Source
from airflow_skynomad.scheduler.state.launch import Launch, Phase
from airflow_skynomad.scheduler.state.ledger import Meter

HOUR, DAY = 3600.0, 86400.0


class Job:
    def __init__(self, fake, task="train", deployment="prod"):
        self.cloud, self.now = connect_cloud(fake.placement()), time.time()
        self.home, self.away = self.cloud.regions[:2]
        job, spec = JobId(deployment, "nightly", "run", task), JobSpec(Program(("true",)), 4 * HOUR)
        due = Deadline(self.now + 6 * HOUR, "the test")
        self.journal = Journal(job, job.key, spec, self.now, due, "unused", Try(), "claim")
        self.journal.written_at, self.journal.holder = self.now, "driver"
        self.journal.regions_used = [self.home, self.away]
        self.key = job.key

    def machine(self, *, is_open=True, expires_in=7 * HOUR):
        """It runs no agent, like one that has hung."""
        journal = self.journal
        journal.requests += 1
        token = journal.token(journal.requests)

        async def launch():
            quotes = await self.cloud.quotes(journal.tag)
            zone = next(quote.zone for quote in quotes if quote.zone.region == self.away)
            await self.cloud.launch(Request(journal.tag, token, zone, Mode.SPOT, 1, None, 600))
            return zone

        zone, meter = asyncio.run(launch()), Meter(2.5, 0.0, 2.0, 5.0)
        if is_open:
            launch = Launch(journal.requests, token, zone, Mode.SPOT, 1, meter, self.now, self.now)
            launch.phase, launch.expires_at = Phase.RUNNING, self.now + expires_in
            journal.launches.append(launch)
        return token

    def copy(self, region, name="0/snapshots/a/blob", *, is_kept=False):
        key = f"jobs/{self.key}/{name}"
        self.cloud.store(region).put(key, b"12345")
        if is_kept:
            self.journal.saved.append(Saved(Checkpoint((key,), 5, HOUR), region))

    def output(self, *segments):
        """From a closed launch away from home, which no driver has read."""
        store, mailbox, log = self.cloud.store(self.away), self.journal.mailbox(9), self.journal.log
        log.url = f"{self.cloud.store(self.home).url}/logs/{self.key}/"
        log.sources.append(Source(self.away, "away-a", mailbox, 1, store.url))
        for number, text in enumerate(segments):
            store.put(mailbox.log(0, number), text.encode())

    def end(self, result, days_ago=0):
        self.journal.written_at = self.now - days_ago * DAY
        self.journal.verdict = Verdict(result, "", self.journal.written_at)
        self.journal.is_done = True

    def write(self, region=None):
        self.cloud.store(region or self.home).put(journal_key(self.key), dump(self.journal))

    def read(self):
        return parse(self.cloud.store(self.home).get(journal_key(self.key)), "")

    def keys(self, region):
        prefix = f"jobs/{self.key}/"
        return {entry.key.removeprefix(prefix) for entry in self.cloud.store(region).list(prefix)}
