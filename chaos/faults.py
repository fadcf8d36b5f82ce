"""This module decides which faults strike and when, all from one seeded generator."""

from __future__ import annotations

import asyncio
import math
from collections import Counter
from dataclasses import dataclass
from enum import StrEnum
from random import Random

from airflow_skynomad.clouds.interface import State
from airflow_skynomad.policy.model import Mode, Region
from airflow_skynomad.simulation.clock import virtual_now
from chaos.machine import Machine

FAILOVER_SECONDS = 32.0
TIMEOUT_SECONDS = 30.0
MAX_FAULTS = 17
MAX_HANGS = 2
"""The most hangs in one job. A third in a row fails the task by design, as a bad image would."""


class Fault(StrEnum):
    """A fault is one kind of failure that the campaign injects."""

    DEATH = "the driver dies"
    TWIN = "two drivers at once"
    STALL = "a driver stalls and wakes up"
    TIMEOUT = "a call times out after succeeding"
    THROTTLE = "a call is throttled"
    STALE = "a listing is stale"
    REGION_DOWN = "a region is down"
    BUCKET_DOWN = "a bucket is down"
    SKEW = "a clock is skewed"
    REFUSAL = "on-demand is refused"
    SOLD_OUT = "on-demand is sold out while spot is"
    SLOW_REFUSAL = "refusals are slow"
    LONG_JOB = "the job is longer than its estimate"
    PREEMPTION = "a preemption without notice"
    HANG = "a machine hangs"
    NODE_HANG = "one node of a gang hangs"
    CORRUPTION = "a stored record is damaged"
    BAD_SNAPSHOT = "the job cannot load a snapshot"
    JOB_STALL = "the job stalls"
    CANCEL = "the task is cancelled"
    DESERTION = "Airflow never comes back"


@dataclass(frozen=True)
class Outage:
    """An outage is a period in which a region, its bucket or its on-demand supply is down."""

    fault: Fault
    region: Region
    start: float
    end: float


class Faults:
    """This class draws one job's faults, and records those that struck.

    `delay_seconds` adds up the time that they may have cost, as docs/reference/guarantee.md counts
    it.
    """

    def __init__(self, random: Random, budget_seconds: float, poll_seconds: float) -> None:
        self.random = random
        self.poll_seconds = poll_seconds
        self.delay_seconds = 0.0
        self.absence_seconds = 0.0
        """The part of the delay in which a driver may have been unable to observe or to log."""
        self.struck = Counter[str]()
        self.outages: list[Outage] = []
        self.log: list[str] = []
        self.struck_at: list[tuple[float, Fault]] = []
        self._budget_seconds = budget_seconds
        self._hangs = self._stalls = 0
        # Each job gets only some kinds of fault, so that the rarer kinds also occur together.
        self._kinds = {fault for fault in Fault if random.random() < 0.6}

    @property
    def takeover_seconds(self) -> float:
        """Return the time that a new driver needs for Airflow's failover, the lease and a step."""
        return FAILOVER_SECONDS + 4 * self.poll_seconds

    def strikes(self, fault: Fault, chance: float, delay_seconds: float, where: str = "") -> bool:
        """Return whether a fault strikes now, and record it if so.

        It never does if its delay would exceed the job's budget.
        """
        if fault not in self._kinds or self.random.random() >= chance:
            return False
        if len(self.log) >= MAX_FAULTS or self.delay_seconds + delay_seconds > self._budget_seconds:
            return False
        self.delay_seconds += delay_seconds
        self.absence_seconds += delay_seconds if delay_seconds < math.inf else 0.0
        self.struck[fault] += 1
        self.struck_at.append((virtual_now(), fault))
        self.log.append(f"{virtual_now():8.0f}  FAULT: {fault} {where}")
        return True

    def duration(self, longest_seconds: float) -> float:
        return math.exp(self.random.uniform(math.log(20), math.log(longest_seconds)))

    def skew(self, whose: str) -> float:
        seconds = self.random.choice([-1, 1]) * self.duration(300)
        return seconds if self.strikes(Fault.SKEW, 0.2, abs(seconds), f"on {whose}") else 0.0

    def may_begin_outage(self, region: Region, chance: float) -> None:
        """Start an outage with the given chance. Calls start them, so that they interrupt work."""
        fault = self.random.choice([Fault.REGION_DOWN, Fault.BUCKET_DOWN, Fault.REFUSAL])
        seconds, now = self.duration(3000), virtual_now()
        where = f"in {region.name} for {seconds:.0f} s"
        if self.strikes(fault, chance, seconds + 2 * self.poll_seconds, where):
            self.outages.append(Outage(fault, region, now, now + seconds))

    def is_down(self, fault: Fault, region: Region) -> bool:
        """Return whether this kind of outage affects the region now.

        A region's outage includes its bucket, but leaves its machines running.
        """
        now = virtual_now() if self.outages else 0.0
        return any(
            outage.fault in (fault, Fault.REGION_DOWN)
            and outage.region == region
            and outage.start <= now < outage.end
            for outage in self.outages
        )

    def endanger(self, machine: Machine, moment: str) -> None:
        """Schedule a preemption, a hang or a stall of the machine, each with some chance.

        A hang on on-demand counts as an infinite delay, since the guarantee covers only hangs on
        spot.
        """
        is_spot, loop = machine.request.mode is Mode.SPOT, asyncio.get_running_loop()
        after = self.random.uniform(
            0, 1200 if moment == "start" else machine.workload.transfer_seconds
        )
        chance = 0.02 if moment == "upload" else 0.15
        if is_spot and self.strikes(Fault.PREEMPTION, chance, 0.0, f"during {moment}"):
            self.struck[f"{Fault.PREEMPTION} during {moment}"] += 1
            loop.call_later(after, machine.end, State.PREEMPTED)
        elif self._hangs < MAX_HANGS and self.strikes(
            Fault.HANG, chance / 3, 0.0 if is_spot else math.inf, f"during {moment}"
        ):
            self._hangs += 1
            loop.call_later(after, setattr, machine, "is_hung", True)
        elif (
            machine.request.num_nodes > 1
            and self._hangs < MAX_HANGS
            and self.strikes(Fault.NODE_HANG, chance / 2, 0.0 if is_spot else math.inf)
        ):
            self._hangs += 1
            rank = self.random.randrange(machine.request.num_nodes)
            loop.call_later(after, setattr, machine, "silent_rank", rank)
        elif (
            moment == "start"
            and self._stalls < MAX_HANGS
            and self.strikes(Fault.JOB_STALL, chance, math.inf)
        ):
            self._stalls += 1
            loop.call_later(after, machine.stall)
