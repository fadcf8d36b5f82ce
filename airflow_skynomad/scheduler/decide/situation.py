"""From the journal and the prices to what a policy is shown."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from airflow_skynomad.clouds.interface import Quote
from airflow_skynomad.policy.margins import sold_out_chance
from airflow_skynomad.policy.model import Job, Mode, Offer, Region, Running, Situation
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import Journal, Move, Phase, zone_key
from airflow_skynomad.scheduler.state.progress import (
    cold_start_left_seconds,
    cold_start_seconds,
    progress,
)
from airflow_skynomad.scheduler.world import Fleet


class _Facts(NamedTuple):
    """All that can change of a `Job`."""

    total_seconds: float
    estimate_seconds: float
    error_seconds: float
    has_outlived: bool
    move_bytes: float
    largest_move: Move
    cold_start_seconds: float
    unsaved_seconds: float
    save_seconds: float | None
    spare_seconds: float
    shortage_seconds: float
    slowest_speed: float
    gb_per_second: float


class SituationBuilder:
    """Makes a situation at every step, and its job and its offers only when they have changed."""

    def __init__(self, state: JobState, fleet: Fleet) -> None:
        self._state, self._fleet = state, fleet
        self._made_from: object = None
        self._offers: Sequence[Offer] = ()
        self._keys: dict[str, Offer] = {}
        self._on_demand: dict[str, tuple[Region, str]] = {}
        """By `zone_key`, its place. Machine types sell out together there."""
        self._egress_usd: dict[Region, float] = {}
        self._speed = 1.0
        self._gb_per_second = state.timing.copy_gb_per_second
        self._job: Job | None = None
        self._facts: _Facts | None = None

    def situation(self, quotes: Sequence[Quote]) -> Situation:
        state, journal, now = self._state, self._state.journal, self._state.now()
        work, launch, hour = progress(journal), journal.current, state.span_hours(1.0)
        source, size_bytes = _state_to_move(journal)
        inputs = [(data.size_bytes, len(data.copied_to)) for data in journal.inputs]
        if self._made_from != (made_from := (quotes, source, size_bytes, inputs)):
            self._make_offers(quotes, source, size_bytes)
            self._made_from = made_from
        running = None
        if launch:
            running = Running(
                Offer(
                    launch.zone,
                    launch.mode,
                    launch.meter.usd_per_hour,
                    speed=launch.speed,
                    capacity=launch.capacity,
                ),
                cold_start_left_seconds(journal, launch, now) * hour,
                launch.is_safety_net,
                max(0.0, launch.free_until - now) * hour,
                (now - launch.launched_at) * hour,
            )
        facts = _Facts(
            work.total_seconds,
            work.estimate_seconds,
            work.error_seconds,
            work.has_outlived,
            size_bytes + sum([size for size, _ in inputs]),
            journal.largest_move,
            cold_start_seconds(journal),
            journal.unsaved_seconds,
            journal.save_seconds,
            math.inf if journal.spare_seconds is None else journal.spare_seconds,
            self._shortage_seconds(),
            self._speed,
            self._gb_per_second,
        )
        if self._job is None or facts != self._facts:
            self._job, self._facts = _job(state, facts), facts
        return Situation(
            job=self._job,
            now_hours=state.hours(now),
            progress_hours=state.span_hours(work.done_seconds),
            saved_hours=state.span_hours(work.saved_seconds),
            running=running,
            offers=self._offers,
            history={offer.zone: journal.history.get(key, ()) for key, offer in self._keys.items()},
            last_probe_hours=journal.last_probe_hours,
            last_zone=journal.last_zone,
        )

    def offer(self, quote: Quote) -> Offer:
        """As of the last situation."""
        return Offer(
            quote.zone,
            quote.mode,
            quote.usd_per_hour,
            self._egress_usd[quote.zone.region],
            quote.speed,
            quote.capacity_score,
            self._state.span_hours(quote.free_seconds),
            quote.capacity,
        )

    def _make_offers(self, quotes: Sequence[Quote], source: Region | None, size: float) -> None:
        fleet = self._fleet
        egress_usd = dict.fromkeys(fleet.regions, 0.0)
        for region in egress_usd:
            if source and size:
                egress_usd[region] += fleet.egress_usd(source, region, size)
            for data in self._state.journal.inputs:
                if region not in data.copied_to:
                    egress_usd[region] += fleet.egress_usd(data.region, region, data.size_bytes)
        self._egress_usd = egress_usd
        self._offers = tuple(map(self.offer, quotes))
        disks = [q.disk_gb_per_second for q in quotes if q.mode is Mode.ON_DEMAND]
        self._gb_per_second = min([self._state.timing.copy_gb_per_second, *filter(None, disks)])
        self._keys = {zone_key(offer.zone): offer for offer in self._offers}
        on_demand = [offer for offer in self._offers if offer.mode is Mode.ON_DEMAND]
        self._on_demand = {zone_key(offer.zone): offer.zone[:2] for offer in on_demand}
        self._speed = min((offer.speed for offer in on_demand), default=1.0)

    def _shortage_seconds(self) -> float:
        state = self._state
        if not (state.timing.sellout_seconds and self._on_demand):
            return 0.0
        places, refused = (
            self._on_demand,
            sorted(state.journal.sold_out_at.items(), key=lambda item: item[1]),
        )
        ages = {
            places[key]: state.span_hours(state.now() - at) for key, at in refused if key in places
        }
        return state.timing.sellout_seconds * sold_out_chance(
            len(set(places.values())), list(ages.values())
        )


def _job(state: JobState, facts: _Facts) -> Job:
    spec, timing, hours = state.spec, state.timing, state.span_hours
    # What a measured move carried is part of its cold start, and only the rest is estimated.
    unmeasured_bytes = max(0.0, facts.move_bytes - facts.largest_move.size_bytes)
    copy_seconds = unmeasured_bytes / 1e9 / facts.gb_per_second
    copy_seconds += max(0.0, facts.largest_move.seconds - facts.cold_start_seconds)
    kept = min(facts.error_seconds, facts.spare_seconds * facts.slowest_speed)
    still_spare = max(0.0, facts.spare_seconds - kept / facts.slowest_speed)
    longest = max(facts.total_seconds, facts.estimate_seconds + kept)
    return Job(
        work_hours=hours(facts.total_seconds),
        deadline_hours=state.hours(state.journal.deadline.at),
        cold_start_hours=hours(facts.cold_start_seconds),
        step_hours=hours(spec.poll_seconds + timing.call_seconds),
        recovery_hours=hours(timing.patience_seconds + copy_seconds + timing.allowance_seconds),
        probe_interval_hours=hours(spec.probe_seconds),
        save_interval_hours=hours(facts.unsaved_seconds),
        save_hours=None if facts.save_seconds is None else hours(facts.save_seconds),
        overrun_hours=hours(longest - facts.total_seconds),
        uncovered_hours=hours(max(0.0, facts.estimate_seconds + facts.error_seconds - longest)),
        shortage_hours=hours(min(facts.shortage_seconds, still_spare)),
        has_outlived=facts.has_outlived,
    )


def _state_to_move(journal: Journal) -> tuple[Region | None, float]:
    """Where the job's state is, and how many bytes a move would take along."""
    launch = journal.current
    if resumable := journal.resumable:
        newest = resumable[0]
        arriving = launch and launch.phase is Phase.STARTING
        region = launch.region if launch and arriving else newest.region
        return region, newest.checkpoint.size_bytes
    gigabytes = journal.usual_checkpoint_gb
    if gigabytes is None:
        gigabytes = journal.spec.checkpoint_gb
    return (launch.region if launch else None), gigabytes * 1e9
