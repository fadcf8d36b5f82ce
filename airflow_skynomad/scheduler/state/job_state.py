"""`JobState` holds a job's journal and makes the changes that several components share."""

from __future__ import annotations

import math
from typing import NamedTuple

from airflow_skynomad.clouds.interface import Timing
from airflow_skynomad.policy.history import Seen, observe
from airflow_skynomad.policy.model import Mode, Zone
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.state.journal import Verdict, zone_key
from airflow_skynomad.scheduler.state.launch import Ending, Launch, Phase
from airflow_skynomad.scheduler.state.lease import Lease

MAX_UNSHARED = 100


class Observation(NamedTuple):
    """An observation records whether a zone had spot capacity at one time."""

    at: float
    seen: Seen
    by_machine: bool
    """This is true if a running or preempted machine showed it, and false if a request did."""


class JobState:
    """This gives the loop's components a job's journal and clock.

    Everything that matters is in the journal, so any driver can be replaced.
    """

    def __init__(self, lease: Lease, timing: Timing, *, is_shared: bool = False) -> None:
        """Set `is_shared` if this job's observations of the market go to other tasks too."""
        self.journal, self.spec = lease.journal, lease.journal.spec
        self.now, self.save = lease.now, lease.save
        self.timing, self._is_shared = timing, is_shared
        self.unshared: dict[Zone, list[Observation]] = {}
        """These observations have not yet been shared with other tasks."""
        self.occupied_until: dict[Zone, float] = {}
        """Another task's spot machine is assumed to run in each zone until this time."""
        self.refused_at: dict[Zone, float] = {}
        """This is when each zone last had no spot capacity for this job."""

    @property
    def heartbeat_seconds(self) -> float:
        return max(0.2, min(self.spec.poll_seconds / 2, self.timing.patience_seconds / 10))

    @property
    def stopping_usd(self) -> float:
        """Return what the job's machines would cost between a decision to stop and their end."""
        hours = self.span_hours(self.spec.poll_seconds + self.timing.patience_seconds)
        return hours * sum(each.meter.usd_per_hour for each in self.journal.launches)

    def span_hours(self, seconds: float) -> float:
        """Convert wall-clock seconds to market hours, the unit of policies and of billing."""
        return seconds * self.timing.speedup / 3600

    def hours(self, at: float) -> float:
        """Convert a Unix time to market hours since the job's start."""
        return self.span_hours(at - self.journal.started_at)

    def see(self, zone: Zone, seen: Seen, at: float, *, by_machine: bool = False) -> None:
        """Add an observation of a zone's spot capacity to the job's history."""
        history, key = self.journal.history, zone_key(zone)
        spans, is_shared = history.get(key, ()), self._is_shared
        if is_shared and seen is Seen.UNAVAILABLE and not by_machine:
            self.refused_at[zone] = at
            is_full = at <= self.occupied_until.get(zone, -math.inf)
            if is_full and spans and spans[-1].seen is Seen.AVAILABLE:
                # The zone is full, but its running machines were not preempted.
                spans = observe(spans, Seen.LEFT, spans[-1].last_hours)
        history[key] = observe(spans, seen, self.hours(at))
        if is_shared and seen is not Seen.LEFT:
            earlier = self.unshared.get(zone, ())[-MAX_UNSHARED:]
            self.unshared[zone] = [*earlier, Observation(at, seen, by_machine)]

    def schedule_orphan_sweep(self) -> None:
        """Search for orphaned machines at every step, while an unanswered call may create one."""
        self.journal.doubt_until = self.now() + self.timing.call_seconds

    def stop(self, launch: Launch, ending: Ending, *, at_once: bool = False) -> None:
        """Begin to end a launch. If it is already ending, its first reason is kept."""
        if launch.ending is None:
            launch.ending = ending
            # The job gets its grace period, and the agent as long again to upload the save.
            launch.stop_by = self.now() + 2 * self.timing.patience_seconds
            if launch.phase is Phase.REQUESTED and not launch.was_listed:
                self.schedule_orphan_sweep()
            self.journal.preemptions += ending is Ending.PREEMPTED
            if launch.mode is Mode.SPOT and launch.phase is not Phase.REQUESTED:
                seen = Seen.UNAVAILABLE if ending is Ending.PREEMPTED else Seen.LEFT
                self.see(launch.zone, seen, launch.ended_at or self.now(), by_machine=True)
        # A machine that has never reported has nothing to save.
        has_job = launch.phase in (Phase.RUNNING, Phase.STOPPING) and launch.status is not None
        launch.phase = Phase.STOPPING if has_job and not at_once else Phase.ENDING

    def conclude(self, result: Result, message: str = "", *, may_save: bool = False) -> None:
        """Record how the job ends and stop its launches. If that is already decided, it stands."""
        if self.journal.verdict is None:
            self.journal.verdict = Verdict(result, message, self.now())
        may_save |= result in (Result.LATE, Result.OVER_BUDGET)
        for launch in self.journal.launches:
            self.stop(launch, Ending.LEFT, at_once=not may_save)
