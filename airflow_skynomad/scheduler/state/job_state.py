"""A journal, its clock, and the changes to it that several parts of the loop make."""

from __future__ import annotations

import math
from typing import NamedTuple

from airflow_skynomad.clouds.interface import Timing
from airflow_skynomad.policy.history import Seen, observe
from airflow_skynomad.policy.model import Mode, Zone
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.state.journal import Ending, Launch, Phase, Verdict, zone_key
from airflow_skynomad.scheduler.state.lease import Lease

MAX_UNSHARED = 100


class Observation(NamedTuple):
    at: float
    seen: Seen
    by_machine: bool
    """A running machine or a preemption, and not the answer to a request."""


class JobState:
    """It holds nothing that matters beyond the journal, so any driver can be replaced."""

    def __init__(self, lease: Lease, timing: Timing, *, is_shared: bool = False) -> None:
        """`is_shared` says that other tasks are told what this one sees of the market."""
        self.journal, self.spec = lease.journal, lease.journal.spec
        self.now, self.save = lease.now, lease.save
        self.timing, self._is_shared = timing, is_shared
        self.unshared: dict[Zone, list[Observation]] = {}
        """Observations that other tasks have not been told of."""
        self.occupied_until: dict[Zone, float] = {}
        """Until when another task's spot machine is taken to be running there."""
        self.refused_at: dict[Zone, float] = {}
        """When a zone last had no spot capacity for this job."""

    @property
    def heartbeat_seconds(self) -> float:
        return max(0.2, min(self.spec.poll_seconds / 2, self.timing.patience_seconds / 10))

    @property
    def stopping_usd(self) -> float:
        """Stopping takes a step to begin and some time to save, and both are billed."""
        hours = self.span_hours(self.spec.poll_seconds + self.timing.patience_seconds)
        return hours * sum(each.meter.usd_per_hour for each in self.journal.launches)

    def span_hours(self, seconds: float) -> float:
        """Wall-clock seconds as the market's hours, in which policies think and clouds bill."""
        return seconds * self.timing.speedup / 3600

    def hours(self, at: float) -> float:
        return self.span_hours(at - self.journal.started_at)

    def see(self, zone: Zone, seen: Seen, at: float, *, by_machine: bool = False) -> None:
        history, key = self.journal.history, zone_key(zone)
        spans, is_shared = history.get(key, ()), self._is_shared
        if is_shared and seen is Seen.UNAVAILABLE and not by_machine:
            self.refused_at[zone] = at
            is_full = at <= self.occupied_until.get(zone, -math.inf)
            if is_full and spans and spans[-1].seen is Seen.AVAILABLE:
                # One more is not to be had, but the machines that are there have not been lost.
                spans = observe(spans, Seen.LEFT, spans[-1].last_hours)
        history[key] = observe(spans, seen, self.hours(at))
        if is_shared and seen is not Seen.LEFT:
            earlier = self.unshared.get(zone, ())[-MAX_UNSHARED:]
            self.unshared[zone] = [*earlier, Observation(at, seen, by_machine)]

    def doubt(self) -> None:
        """A machine may exist that the journal does not know, so sweep at every step for now."""
        self.journal.doubt_until = self.now() + self.timing.call_seconds

    def stop(self, launch: Launch, ending: Ending, *, at_once: bool = False) -> None:
        """Begin a launch's end. The first reason given stands."""
        if launch.ending is None:
            launch.ending = ending
            # The job has its grace, and the agent as long again to upload what it saved.
            launch.stop_by = self.now() + 2 * self.timing.patience_seconds
            if launch.phase is Phase.REQUESTED and not launch.was_listed:
                self.doubt()
            self.journal.preemptions += ending is Ending.PREEMPTED
            if launch.mode is Mode.SPOT and launch.phase is not Phase.REQUESTED:
                seen = Seen.UNAVAILABLE if ending is Ending.PREEMPTED else Seen.LEFT
                self.see(launch.zone, seen, launch.ended_at or self.now(), by_machine=True)
        # One that has never reported has nothing to save.
        has_job = launch.phase in (Phase.RUNNING, Phase.STOPPING) and launch.status is not None
        launch.phase = Phase.STOPPING if has_job and not at_once else Phase.ENDING

    def conclude(self, result: Result, message: str = "", *, may_save: bool = False) -> None:
        """Decide how the job ends. The first verdict stands."""
        if self.journal.verdict is None:
            self.journal.verdict = Verdict(result, message, self.now())
        may_save |= result in (Result.LATE, Result.OVER_BUDGET)
        for launch in self.journal.launches:
            self.stop(launch, Ending.LEFT, at_once=not may_save)
