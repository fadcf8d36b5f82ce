"""Simulates a cloud from a market trace. Its machines are computed, and no bytes move."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import math
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from functools import cached_property
from typing import NoReturn

from airflow_skynomad.agent.protocol import Mailbox, Orders, Stage, Status
from airflow_skynomad.checkpoints.head import Checkpoint, Head
from airflow_skynomad.clouds.interface import (
    Cause,
    JobTag,
    MachineGroup,
    Quote,
    Refused,
    Request,
    State,
    Timing,
)
from airflow_skynomad.markets.market import ZoneTrace, egress_usd_per_gb
from airflow_skynomad.policy.history import Seen, Span
from airflow_skynomad.policy.model import Mode, Region, Zone
from airflow_skynomad.scheduler.sharing.market_history import absorb
from airflow_skynomad.scheduler.state.journal import Journal, zone_key
from airflow_skynomad.scheduler.state.lease import Lease
from airflow_skynomad.scheduler.state.progress import progress
from airflow_skynomad.scheduler.state.saves import save_interval_seconds
from airflow_skynomad.scheduler.world import Fleet, Owed, World
from airflow_skynomad.simulation.machine import Machine
from airflow_skynomad.simulation.model import Case, Probe, Stint

LEAST_STRIDE_SECONDS = 300.0


def _papers_timing(case: Case) -> Timing:
    return Timing(
        patience_seconds=case.save_seconds or 0.0,
        call_seconds=0.0,
        allowance_seconds=0.0,
        retry_seconds=1.0,
        copy_gb_per_second=math.inf,
        sellout_seconds=0.0,
    )


class _UncontestedLease(Lease):
    """This lease is never renewed: a replay has one driver, and renewals would slow it down."""

    @contextlib.asynccontextmanager
    async def kept(self) -> AsyncIterator[None]:
        yield


class _ReplayWorld(World):
    def lease(self, journal: Journal, version: str | None = None) -> Lease:
        return _UncontestedLease(self.journals, self.now, journal, version)


class Replay:
    """A `Replay` plays a trace as the loop's `Cloud`, `Channel` and `Journals` at once."""

    def __init__(self, case: Case) -> None:
        self.timing = case.timing or (Timing() if case.poll_seconds else _papers_timing(case))
        self._case = case
        self._zones = {
            Zone(Region(trace.cloud, "trace", trace.region), name, "trace"): trace
            for name, trace in case.market.items()
        }
        self._on_demand = [
            Quote(zone, Mode.ON_DEMAND, trace.on_demand_usd_per_hour)
            for zone, trace in self._zones.items()
        ]
        self._quotes: list[Quote] = []
        self._quoted_until = -math.inf
        self._machines: dict[int, Machine] = {}
        self._unended: dict[str, Machine] = {}
        self.regions = list(dict.fromkeys(zone.region for zone in self._zones))
        self._requests = 0
        self._refused_until: dict[Zone, float] = {}
        """For each zone, the end of the trace tick in which it last refused spot."""
        self._no_spot_until = 0.0
        """Asking for spot is futile until this time. It is set when a zone refuses twice in one
        tick, which means that every zone has been tried."""
        self.probes: list[Probe] = []
        self.journal: Journal | None = None

    def world(self) -> World:
        return _ReplayWorld(
            Fleet([self]), self, self, self.now, map(str, itertools.count()).__next__
        )

    def now(self) -> float:
        return self._case.start_seconds + self._clock()

    @cached_property
    def _clock(self) -> Callable[[], float]:
        return asyncio.get_running_loop().time

    async def skip_ahead(self) -> None:
        """Sleep until a machine starts or ends, within the step limit and before the safety net."""
        journal, now, case = self.journal, self.now(), self._case
        assert journal
        # A pass over the offers may have been cut short, and goes on at the next step.
        has_asked, self._requests = journal.requests > self._requests, journal.requests
        no_spot_until, self._no_spot_until = self._no_spot_until, 0.0
        if (has_asked and no_spot_until <= now) or journal.verdict:
            return
        work, launch = progress(journal), journal.current
        kept = (journal.spare_seconds or 0.0) + journal.shared_seconds
        longest = work.estimate_seconds + min(work.error_seconds, kept)
        free = journal.deadline.at - now - max(longest, work.total_seconds) + work.saved_seconds
        free -= journal.timeline.reserve_seconds + case.cold_start_seconds
        if launch is None:
            free -= max(save_interval_seconds(journal), 2 * journal.saving.longest_unsaved_seconds)
        seconds = max(free, self.timing.allowance_seconds / 2)
        if launch and launch.mode is Mode.ON_DEMAND:
            seconds = math.inf
        elif launch and not case.save_every_seconds:
            # Only requested saves take from the slack, and a third of the time at most.
            seconds = max(3 * seconds, LEAST_STRIDE_SECONDS)
        events = [now + min(seconds, case.stride_seconds)]
        if launch and case.save_every_seconds:  # The job may move only just after a save.
            events = [self._machines[launch.number].save_near(now, events[0])]
        if has_asked:
            events += [no_spot_until, *([] if launch else [now + max(0.0, free)])]
        for each in self._unended.values():
            events += [
                each.ends_at,
                *([each.ready_at] if each.ready_at and each.ready_at > now else []),
            ]
        await asyncio.sleep(min(events) - now)

    def _note_refusal(self, zone: Zone, now: float) -> None:
        tick = self._zones[zone].tick_seconds
        if self._refused_until.get(zone, 0.0) > now:
            self._no_spot_until = self._refused_until[zone]
        self._refused_until[zone] = now - now % tick + tick

    def stints(self) -> list[Stint]:
        return [
            Stint(zone.name, mode, each.launched_at, each.ends_at, tuple(each.saves_seconds))
            for each in self._machines.values()
            for zone, mode in [(each.request.zone, each.request.mode)]
        ]

    def past(self) -> dict[str, tuple[Span, ...]]:
        """Return each zone's history from before the job's start, as other tasks would leave it."""
        case = self._case

        def samples(trace: ZoneTrace) -> Iterator[tuple[float, Seen]]:
            for age in case.history_ages_seconds:
                found = trace.has_capacity(case.start_seconds - age, case.num_nodes)
                yield -age / 3600, Seen.AVAILABLE if found else Seen.UNAVAILABLE

        return {zone_key(zone): absorb((), samples(trace)) for zone, trace in self._zones.items()}

    def place_for(self, request: Request) -> int:
        """Return how many spot machines the zone must have for this launch to keep running."""
        return request.num_nodes

    def places_in(self, zone: Zone) -> list[int]:
        """For each of the job's machines in a zone, return the capacity that it needs to live."""
        there = [each for each in self._unended.values() if each.request.zone == zone]
        for machine in there:
            machine.catch_up(self.now())
        return [each.place for each in there if self.now() < each.ends_at]

    def _machine(self, mailbox: Mailbox) -> Machine:
        machine = self._machines[mailbox.launch]
        machine.catch_up(self.now())
        return machine

    # Cloud

    async def quotes(self, job: JobTag) -> Sequence[Quote]:
        if (now := self.now()) >= self._quoted_until:
            spot = [Quote(z, Mode.SPOT, t.spot_usd_per_hour(now)) for z, t in self._zones.items()]
            self._quotes = spot + self._on_demand
            self._quoted_until = min(trace.priced_until(now) for trace in self._zones.values())
        return self._quotes

    async def launch(self, request: Request) -> None:
        now, lost_at, place = self.now(), math.inf, 0
        if request.mode is Mode.SPOT:
            lost_at = self._zones[request.zone].lost_at(now, place := self.place_for(request))
            if request.boot is None or lost_at <= now:
                self.probes.append(Probe(request.zone.name, now))
            if lost_at <= now and self._case.stride_seconds:
                self._note_refusal(request.zone, now)
        elif self._case.is_sold_out(request.zone.name, now):
            lost_at = now
        if lost_at <= now:
            if self._case.refusal_seconds:
                await asyncio.sleep(self._case.refusal_seconds)
            raise Refused(Cause.NO_CAPACITY, f"no {request.mode.label} capacity")
        if request.boot:
            machine = Machine(self._case, request, now, lost_at, place=place)
            self._machines[request.boot.mailbox.launch] = self._unended[request.token] = machine

    async def machines(self, job: JobTag, region: Region) -> Sequence[MachineGroup]:
        for machine in self._unended.values():
            machine.catch_up(self.now())
        return [
            MachineGroup(token, State.ALIVE)
            if self.now() < each.ends_at
            else MachineGroup(
                token, State.PREEMPTED if each.is_preempted else State.ENDED, each.ends_at
            )
            for token, each in self._unended.items()
            if each.request.zone.region == region
        ]

    async def terminate(self, region: Region, token: str) -> None:
        if machine := self._unended.pop(token, None):
            machine.catch_up(self.now())
            machine.end_by(self.now())
            request = machine.request
            if request.boot and not (machine.has_orders or self._is_open(token)):
                del self._machines[request.boot.mailbox.launch]  # The ledger has it as a probe.
                if request.mode is Mode.SPOT:
                    self.probes.append(Probe(request.zone.name, machine.launched_at))

    def _is_open(self, token: str) -> bool:
        assert self.journal
        return any(launch.token == token for launch in self.journal.launches)

    def egress_usd_per_gb(self, source: Region, target: Region) -> float:
        return egress_usd_per_gb(source.name, target.name)

    def store(self, region: Region) -> NoReturn:
        raise TypeError("a replay has no buckets")

    def open(self, url: str) -> None:
        return None

    def locate(self, url: str) -> Region:
        return self.regions[0]

    # Journals: there is one driver, so it needs no copy and no version.

    async def load(self, job: str) -> tuple[Journal, str] | None:
        return (self.journal, "") if self.journal else None

    async def load_backup(self, job: str) -> None:
        return None

    async def unused_generation(self, job: str) -> int:
        return 0

    async def save(self, journal: Journal, version: str | None) -> str:
        self.journal = journal
        return ""

    # Channel

    async def order(self, region: Region, mailbox: Mailbox, orders: Orders) -> None:
        self._machine(mailbox).obey(orders, self.now())

    async def status(self, region: Region, mailbox: Mailbox, rank: int) -> Status | None:
        machine, case = self._machine(mailbox), self._case
        at = min(self.now(), machine.ends_at)
        started = machine.ready_at is not None and at >= machine.ready_at
        stage = Stage.RUNNING if started else Stage.PREPARING
        return Status(
            machine.stage if at == machine.ends_at else stage,
            at,
            machine.ready_at if started else None,
            *self._as_counted(machine.work_seconds),
            save_seconds=None if case.save_every_seconds else case.save_seconds,
        )

    async def head(self, region: Region, mailbox: Mailbox) -> Head:
        machine, size = self._machine(mailbox), self._checkpoint_bytes
        if self._case.poll_seconds and not machine.saved_seconds:
            return Head(())  # By the paper's rules a move pays egress even then.
        saves = filter(None, [machine.saved_before_seconds])
        return Head(
            tuple(
                Checkpoint((mailbox.root,), size, *self._as_counted(seconds))
                for seconds in (machine.saved_seconds, *saves)
            )
        )

    seal = head

    def _as_counted(self, work_seconds: float) -> tuple[float, float | None]:
        """Return the run time and the fraction done that an agent would report for this work."""
        case = self._case
        fraction = work_seconds / case.needed_seconds if case.reports_progress else None
        return work_seconds * case.run_seconds_per_work_second, fraction

    async def transfer(
        self, source: Region, target: Region, manifests: Sequence[str], mailbox: Mailbox
    ) -> int:
        return self._checkpoint_bytes

    async def deliver(
        self, region: Region, mailbox: Mailbox, url: str, owed: Owed
    ) -> tuple[Region, int]:
        return region, 0

    async def bucket_url(self, region: Region) -> str:
        return f"replay://{region.name}"

    async def log(self, region: Region, mailbox: Mailbox, rank: int, segment: int) -> None:
        return None

    async def erase(self, region: Region, prefix: str) -> None:
        return None

    @property
    def _checkpoint_bytes(self) -> int:
        return round(self._case.checkpoint_gb * 1e9)
