"""This module turns the journal and the prices into the planner's `Situation`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from airflow_skynomad.clouds.interface import Quote
from airflow_skynomad.policy.model import Capacity, Job, Mode, Offer, Region, Running, Situation
from airflow_skynomad.scheduler.observe.prices import Prices
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import Journal, zone_key
from airflow_skynomad.scheduler.state.launch import Launch, Phase
from airflow_skynomad.scheduler.state.moves import delivery_seconds, move_seconds
from airflow_skynomad.scheduler.state.progress import (
    Progress,
    cold_start_left_seconds,
    cold_start_seconds,
    least_work_seconds,
)
from airflow_skynomad.scheduler.state.saves import save_interval_seconds
from airflow_skynomad.scheduler.world import Fleet


class _Data(NamedTuple):
    """This says where the job's checkpoint is, and how much data a move would copy."""

    region: Region | None
    checkpoint_bytes: float
    inputs: list[tuple[int, int]]
    """Each pair is an input's size in bytes and the number of regions that have a copy."""


class SituationBuilder:
    """This builds a `Situation` at every step, reusing the job and offers if unchanged."""

    def __init__(self, state: JobState, fleet: Fleet, prices: Prices) -> None:
        self._state, self._fleet, self._prices = state, fleet, prices
        self._made_from: object = None
        self._offers: Sequence[Offer] = ()
        self._keys: dict[str, Offer] = {}
        self._gb_per_second = state.timing.copy_gb_per_second
        self._move_usd = 0.0
        self._last_job: tuple[dict[str, Any], Job] | None = None

    def situation(self, work: Progress) -> Situation:
        """Return the job's situation, with all offers and its full allowance for an overrun."""
        state, journal, prices = self._state, self._state.journal, self._prices
        data, launch = _data(journal), journal.current
        if self._made_from != (made_from := (prices.quotes, prices.other_quotes, data)):
            self._make_offers([*prices.quotes, *prices.other_quotes], data)
            self._made_from = made_from
        return Situation(
            job=self._job(work, data),
            now_hours=state.hours(state.now()),
            progress_hours=state.span_hours(work.done_seconds),
            saved_hours=state.span_hours(work.saved_seconds),
            running=self._running(launch) if launch else None,
            offers=self._offers,
            history={offer.zone: journal.history.get(key, ()) for key, offer in self._keys.items()},
            last_probe_hours=journal.last_probe_hours,
            last_zone=journal.last_zone,
            spent_usd=journal.spent_usd - journal.written_off_usd,
            idle_hours=0.0 if launch else state.span_hours(state.now() - _idle_since(journal)),
            longest_unsaved_hours=state.span_hours(journal.saving.longest_unsaved_seconds),
            baseline=journal.baseline,
        )

    def _job(self, work: Progress, data: _Data) -> Job:
        state, journal, hour = self._state, self._state.journal, self._state.span_hours(1.0)
        spec, timing, cold_seconds = state.spec, state.timing, cold_start_seconds(journal)
        rate = self._gb_per_second
        copy_seconds = move_seconds(journal, data.checkpoint_bytes, self._fleet.regions, rate)
        copy_seconds += delivery_seconds(journal, work, rate)
        total_seconds = work.total_seconds
        overrun_seconds = max(0.0, work.estimate_seconds + work.error_seconds - total_seconds)
        recovery_seconds = timing.patience_seconds + copy_seconds + timing.allowance_seconds
        facts: dict[str, Any] = {
            "work_hours": total_seconds * hour,
            "deadline_hours": state.hours(journal.deadline.at),
            "cold_start_hours": cold_seconds * hour,
            "step_hours": (spec.poll_seconds + timing.call_seconds) * hour,
            "recovery_hours": recovery_seconds * hour,
            "probe_interval_hours": state.span_hours(spec.probe_seconds),
            "save_interval_hours": save_interval_seconds(journal) * hour,
            "save_hours": None if journal.save_seconds is None else journal.save_seconds * hour,
            "overrun_hours": overrun_seconds * hour,
            "has_outlived": work.has_outlived,
            "saves_on_stop": journal.saving.on_stop,
            "least_work_hours": least_work_seconds(journal, work) * hour,
            "move_usd": self._move_usd,
        }
        if self._last_job is None or facts != self._last_job[0]:
            self._last_job = facts, Job(**facts)
        return self._last_job[1]

    def _running(self, launch: Launch) -> Running:
        state, now, hour = self._state, self._state.now(), self._state.span_hours(1.0)
        offer = Offer(
            launch.zone,
            launch.mode,
            launch.meter.usd_per_hour,
            speed=launch.speed,
            capacity=launch.capacity,
            is_speed_known=not state.spec.machine_types or self._prices.is_speed_known(launch),
            leave_by_hours=self._leave_by_hours(launch.capacity),
        )
        return Running(
            offer,
            cold_start_left_seconds(state.journal, launch, now) * hour,
            launch.is_safety_net,
            max(0.0, launch.free_until - now) * hour,
            (now - launch.launched_at) * hour,
            0.0 if launch.ready_at is None else (now - (launch.saved_at or launch.ready_at)) * hour,
        )

    def _leave_by_hours(self, capacity: Capacity | None) -> float:
        """Return when the job must leave a reservation to save in time, or infinity if never."""
        if capacity is None or capacity.until is None:
            return math.inf
        state, timing = self._state, self._state.timing
        leaving = 2 * timing.patience_seconds + timing.call_seconds + state.spec.poll_seconds
        return state.hours(capacity.until - leaving)

    def _make_offers(self, quotes: Sequence[Quote], data: _Data) -> None:
        fleet, state = self._fleet, self._state
        source = data.region or fleet.home
        moves = {r: fleet.egress_usd(source, r, data.checkpoint_bytes) for r in fleet.regions}
        egress_usd = {region: usd if data.region else 0.0 for region, usd in moves.items()}
        for region in egress_usd:
            for each in state.journal.inputs:
                if region not in each.copied_to:
                    egress_usd[region] += fleet.egress_usd(each.region, region, each.size_bytes)
        self._move_usd = max(moves.values())
        self._offers = tuple(
            Offer(
                quote.zone,
                quote.mode,
                quote.usd_per_hour,
                egress_usd[quote.zone.region],
                quote.speed,
                quote.capacity_score,
                state.span_hours(quote.free_seconds),
                quote.capacity,
                quote.is_speed_known,
                self._leave_by_hours(quote.capacity),
            )
            for quote in quotes
        )
        disks = [q.disk_gb_per_second for q in quotes if q.mode is Mode.ON_DEMAND]
        self._gb_per_second = min([state.timing.copy_gb_per_second, *filter(None, disks)])
        self._keys = {zone_key(offer.zone): offer for offer in self._offers}


def _idle_since(journal: Journal) -> float:
    if journal.machines:
        return max(launch.heard_at for launch in journal.machines)
    return journal.past[-1].ended_at if journal.past else journal.started_at


def _data(journal: Journal) -> _Data:
    launch = journal.current
    inputs = [(each.size_bytes, len(each.copied_to)) for each in journal.inputs]
    if resumable := journal.resumable:
        newest = resumable[0]
        arriving = launch and launch.phase is Phase.STARTING
        region = launch.region if launch and arriving else newest.region
        return _Data(region, newest.checkpoint.stored_bytes or newest.checkpoint.size_bytes, inputs)
    gigabytes = journal.usual_checkpoint_gb
    if gigabytes is None:
        gigabytes = journal.spec.checkpoint_gb
    return _Data(launch.region if launch else None, gigabytes * 1e9, inputs)
