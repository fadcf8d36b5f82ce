"""This module works out how much work a job has done, and how much it may need."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from airflow_skynomad.agent.printed.pattern import TQDM
from airflow_skynomad.clouds.interface import Quote
from airflow_skynomad.scheduler.state.journal import Journal, Pace
from airflow_skynomad.scheduler.state.launch import Launch, Rate
from airflow_skynomad.scheduler.state.pace import TRUSTED_FRACTION, left_seconds
from airflow_skynomad.scheduler.state.speeds import is_measured_by_fraction, work_in

OVERRUN = 0.1
"""A job that has exceeded every estimate is assumed to need this share more than it has done."""


@dataclass(slots=True)
class Progress:
    """Progress holds the work that a job has done and saved, and the estimates of its total."""

    done_seconds: float
    saved_seconds: float
    estimate_seconds: float
    """This estimates the whole job, from `work`, earlier runs or the reported pace."""
    error_seconds: float
    """The job may take this much longer than its estimate, according to `work_error`."""
    reached_seconds: float
    """The job is known to need at least this much, which can exceed its work done after a loss."""
    fraction: float | None = None

    @property
    def left_seconds(self) -> float:
        """Return the work that is left if the job does not overrun."""
        return max(self.estimate_seconds, self.reached_seconds) - self.done_seconds

    @property
    def is_past_estimate(self) -> bool:
        """Return whether the job has used up its estimate, so that its end is unknown."""
        return self.left_seconds <= 0 or (self.fraction or 0.0) >= 1

    @property
    def has_outlived(self) -> bool:
        return self.reached_seconds >= self.estimate_seconds + self.error_seconds

    @property
    def total_seconds(self) -> float:
        """Return the expected total work, given that the job has not ended (P in the paper)."""
        if self.has_outlived:
            return (1 + OVERRUN) * self.reached_seconds
        halfway = (self.reached_seconds + self.estimate_seconds + self.error_seconds) / 2
        return max(self.estimate_seconds, halfway if self.fraction is None else 0.0)


def saved_seconds(journal: Journal) -> float:
    resumable = journal.resumable
    return work_in(journal, resumable[0].checkpoint) if resumable else 0.0


def progress(journal: Journal) -> Progress:
    """Return the job's progress, from its checkpoint and its running machine's status."""
    saved, fraction = 0.0, None
    if resumable := journal.resumable:
        checkpoint = resumable[0].checkpoint
        saved, fraction = work_in(journal, checkpoint), checkpoint.fraction
    done, launch = saved, journal.current
    if launch and launch.status and launch.ready_at is not None:
        done = max(saved, work_in(journal, launch.status))
        fraction = launch.status.fraction
    estimate = max(journal.spec.work_seconds, journal.usual_work_seconds)
    error, proven = journal.spec.work_error, journal.proven_work_seconds
    longest = min((1 + error) * estimate, journal.usual_longest_seconds or math.inf)
    if fraction is None:
        return Progress(done, saved, estimate, max(0.0, longest - estimate), max(done, proven))
    if is_measured_by_fraction(journal.spec):  # The pace is in each machine's speed.
        total = journal.spec.work_seconds
        return Progress(done, saved, total, error * (total - done), done, fraction)
    pace = journal.pace or Pace(0, done, fraction, 0.0, Rate(done, fraction))
    left = left_seconds(pace, done, max(estimate, proven))
    # A progress bar may cover only one part of the job, so more work may follow it.
    beyond = longest - done - left if journal.spec.program.progress == TQDM else 0.0
    return Progress(done, saved, done + left, max(error * left, beyond), done, fraction)


def least_work_seconds(journal: Journal, work: Progress) -> float:
    """Return the shortest that the job may turn out to be, if `work_error` holds both ways."""
    spec = journal.spec
    if work.fraction is not None and work.fraction >= TRUSTED_FRACTION:
        left = work.estimate_seconds - work.done_seconds
        return work.done_seconds + left / (1 + spec.work_error)
    estimate = min(spec.work_seconds, journal.usual_work_seconds or math.inf)
    return max(work.reached_seconds, estimate * max(0.5, 1 - spec.work_error))


def note_length(journal: Journal, work: Progress) -> None:
    """Record how long the job has proved to be, so that a preemption does not erase that."""
    if work.fraction is not None and work.fraction >= TRUSTED_FRACTION:
        journal.proven_work_seconds = work.estimate_seconds
    else:
        journal.proven_work_seconds = max(journal.proven_work_seconds, work.done_seconds)


def cold_start_seconds(journal: Journal) -> float:
    """Return the longest recent cold start, or an estimate if none has been measured."""
    estimate = journal.usual_cold_start_seconds or journal.spec.cold_start_seconds
    return max(journal.cold_starts_seconds, default=estimate)


def cold_start_left_seconds(journal: Journal, launch: Launch, now: float) -> float:
    if launch.ready_at is not None:
        return 0.0
    return max(0.0, launch.launched_at + cold_start_seconds(journal) - now)


def earliest_finish(journal: Journal, work: Progress, quotes: Sequence[Quote], now: float) -> float:
    """Return the time at which the job would finish if nothing more went wrong."""
    launch, left = journal.current, work.left_seconds
    fastest = max([quote.speed for quote in quotes if quote.is_speed_known], default=1.0)
    wait = cold_start_seconds(journal) + left / fastest
    if launch:
        wait = min(wait, cold_start_left_seconds(journal, launch, now) + left / launch.speed)
    return now + wait
