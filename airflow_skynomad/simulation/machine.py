"""Simulates a machine by computing its work and saves whenever it is observed."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from airflow_skynomad.agent.protocol import Action, Orders, Stage
from airflow_skynomad.clouds.interface import Request
from airflow_skynomad.simulation.model import Case

_ROUNDING_SECONDS = 1e-6


@dataclass
class Machine:
    """A `Machine` is one simulated launch. Call `catch_up` before reading its state."""

    case: Case
    request: Request
    launched_at: float
    ends_at: float
    """When the machine will end unless something changes. `stage` says how it ends."""
    stage: Stage = Stage.STOPPED
    is_preempted: bool = True
    ready_at: float | None = None
    work_seconds: float = 0.0
    saved_seconds: float = 0.0
    saved_before_seconds: float = 0.0
    """The work in the save before the newest, if that was on this machine."""
    saves_seconds: list[float] = field(default_factory=list)
    has_orders: bool = False
    place: int = 0
    """The machine is preempted when its zone has capacity for fewer spot machines than this."""
    _at: float = math.inf
    """The time up to which the job has been simulated. It is infinite until the order to run."""
    _interval: float = math.inf
    _saving_until: float | None = None

    def obey(self, orders: Orders, now: float) -> None:
        self.catch_up(now)
        self.has_orders = True
        if orders.action is Action.STOP and not self.case.saves_on_stop:
            self.end_by(now)
        elif orders.action is Action.STOP:
            self._interval = 0.0
            has_unsaved = self.work_seconds > self.saved_seconds
            self.end_by((self._saving_until or now + self._save_seconds) if has_unsaved else now)
        elif orders.action is Action.RUN:
            self._interval = self.case.save_every_seconds or orders.save_every_seconds or math.inf
            if self.ready_at is None:
                self.ready_at = self._at = max(now, self.launched_at + self.case.cold_start_seconds)
                restored = orders.restore.work_seconds if orders.restore else 0.0
                restored /= self.case.run_seconds_per_work_second
                self.work_seconds = self.saved_seconds = restored

    def save_near(self, now: float, until: float) -> float:
        """Return when a poll would find the job's last own save before `until`, or else `until`."""
        period = self._interval + self._save_seconds
        since = (self.ready_at or math.inf) + self.case.step_seconds / 2
        if until - since < period:
            return until
        at = until - (until - since) % period
        return at if at > now + _ROUNDING_SECONDS else until

    def end_by(self, at: float) -> None:
        if at < self.ends_at:
            self.ends_at, self.is_preempted = at, False

    def catch_up(self, now: float) -> None:
        while self._at < (until := min(now, self.ends_at)):
            if self._saving_until is None:
                self._work(until)
            elif self._saving_until <= until + _ROUNDING_SECONDS:
                self._at, self._saving_until = self._saving_until, None
                self.saved_before_seconds = self.saved_seconds if self.saves_seconds else 0.0
                self.saved_seconds = self.work_seconds
                self.saves_seconds.append(self._at)
            else:
                self._at = until
        if self.case.save_seconds is None and self.work_seconds > self.saved_seconds:
            # With no save time, no work is ever lost, which is modelled as saving continuously.
            self.saved_before_seconds = max(self.saved_seconds, self.work_seconds - 1.0)
            self.saved_seconds = self.work_seconds

    def _work(self, until: float) -> None:
        to_finish = self.case.needed_seconds - self.work_seconds
        to_save = math.inf
        if self.case.save_seconds is not None:
            to_save = max(0.0, self.saved_seconds + self._interval - self.work_seconds)
        seconds = min(until - self._at, to_finish, to_save)
        self._at, self.work_seconds = self._at + seconds, self.work_seconds + seconds
        # Finishing at the very moment of a preemption counts as finishing.
        if to_finish <= seconds + _ROUNDING_SECONDS:
            self.ends_at, self.stage, self.is_preempted = self._at, Stage.SUCCEEDED, False
        elif to_save <= seconds:
            self._saving_until = self._at + self._save_seconds
        else:
            self._at = until

    @property
    def _save_seconds(self) -> float:
        return self.case.save_seconds or 0.0
