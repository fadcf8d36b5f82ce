"""Replays a trace with a busy cluster beside it, through the product's own loop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from random import Random

from airflow_skynomad.clouds.interface import JobTag, MachineGroup, Quote, Request, State
from airflow_skynomad.policy.model import CLUSTER, Mode, Policy, Region, Zone
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.simulation.clock import run_virtually
from airflow_skynomad.simulation.machine import Machine
from airflow_skynomad.simulation.model import Case, Report, Stint
from airflow_skynomad.simulation.replay import Replay
from airflow_skynomad.simulation.simulate import quietly, replayed

ZONE = Zone(Region("kubernetes", "trace", "cluster"), "cluster", "pod")
EGRESS_USD_PER_GB = 0.02
"""Moving a checkpoint to the cluster or away from it costs this much."""


@dataclass(frozen=True)
class Rush:
    """A time in which others have all of the cluster's GPUs, in seconds into the trace."""

    from_seconds: float
    to_seconds: float
    evicts: bool
    """It has a higher priority. Otherwise a job that is running keeps its GPU."""


def rushes(
    seed: str, case: Case, busy_hours: float, free_hours: float, evicting: float
) -> list[Rush]:
    """Draw busy and free times of exponential length. The share `evicting` evicts a job."""
    random, found = Random(seed), list[Rush]()
    at = case.start_seconds - 200 * 3600  # So that the job meets the cluster at a random moment.
    while at < case.start_seconds + 11 * case.window_seconds:
        start = at + random.expovariate(1 / (3600 * free_hours))
        at = start + random.expovariate(1 / (3600 * busy_hours))
        found.append(Rush(start, at, random.random() < evicting))
    return found


@dataclass(frozen=True)
class Result:
    """What became of a job. The report has only its rented machines."""

    report: Report
    stints: Sequence[Stint]
    journal: Journal

    @property
    def cost_usd(self) -> float:
        return self.report.cost_usd + self.journal.cluster_use.usd

    @property
    def is_late(self) -> bool:
        return not replace(self.report, stints=self.stints).deadline_met


class ClusterReplay(Replay):
    """A replay that also offers a cluster. Its pods have the same cold start as a machine."""

    def __init__(self, case: Case, busy: Sequence[Rush], price: float, has_cloud: bool) -> None:
        super().__init__(case)
        self._busy, self._price, self._has_cloud = busy, price, has_cloud
        self._queue: dict[str, Request] = {}
        self.regions = [ZONE.region, *self.regions]

    async def quotes(self, job: JobTag) -> Sequence[Quote]:
        rented = await super().quotes(job) if self._has_cloud else ()
        return [*rented, Quote(ZONE, Mode.SPOT, self._price / job.num_nodes, capacity=CLUSTER)]

    async def launch(self, request: Request) -> None:
        if request.zone != ZONE:
            return await super().launch(request)
        assert request.boot
        assert request.capacity == CLUSTER
        # Until it is admitted, it is a machine that never gets orders.
        waiting = Machine(self._case, request, self.now(), math.inf)
        self._machines[request.boot.mailbox.launch] = self._unended[request.token] = waiting
        self._queue[request.token] = request
        return None

    async def machines(self, job: JobTag, region: Region) -> Sequence[MachineGroup]:
        now = self.now()
        if not any(each.from_seconds <= now < each.to_seconds for each in self._busy):
            evictions = (r.from_seconds for r in self._busy if r.evicts and r.from_seconds > now)
            evicted_at = next(evictions, math.inf)
            for machine in map(self._unended.__getitem__, self._queue):
                machine.launched_at, machine.ends_at = now, evicted_at
            self._queue.clear()
        return [
            MachineGroup(each.token, State.ALIVE, is_queued=True, waits_for="it is busy")
            if each.token in self._queue
            else each
            for each in await super().machines(job, region)
        ]

    async def terminate(self, region: Region, token: str) -> None:
        self._queue.pop(token, None)
        await super().terminate(region, token)

    def egress_usd_per_gb(self, source: Region, target: Region) -> float:
        if ZONE.region in (source, target):
            return EGRESS_USD_PER_GB * (source != target)
        return super().egress_usd_per_gb(source, target)

    def stints(self) -> list[Stint]:
        return [each for each in super().stints() if each.zone != ZONE.name]

    def all_stints(self) -> list[Stint]:
        """Return every machine and pod that was given the job, in the order of their ends."""
        machines = zip(self._machines.values(), super().stints(), strict=True)
        used = (stint for machine, stint in machines if machine.has_orders)
        return sorted(used, key=lambda stint: stint.to_seconds)


def run(
    case: Case, policy: Policy, busy: Sequence[Rush], price: float = 0.0, has_cloud: bool = True
) -> Result:
    """Run one job beside the cluster, whose pods cost `price` dollars an hour."""
    replay = ClusterReplay(case, busy, price, has_cloud)
    with quietly():
        report = run_virtually(replayed(replay, case, policy))
    assert replay.journal
    return Result(report, replay.all_stints(), replay.journal)
