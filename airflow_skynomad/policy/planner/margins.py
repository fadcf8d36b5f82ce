"""Reserves time for a job that overruns its estimate, and for on-demand that is sold out.

A tight window cannot hold both these margins and the unsaved work of a spot machine, so it is
divided between them. That is done once: dividing it again at each step would shrink the margins as
the job waits.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from airflow_skynomad.policy.model import Job, Mode, Offer, Situation
from airflow_skynomad.policy.planner.conditions import Conditions, Margins
from airflow_skynomad.policy.rules import fallback_speed, room_hours, unsaved_work_hours
from airflow_skynomad.policy.saves import (
    expected_interval_hours,
    first_save_hours,
    follows_requests,
)

SPOT_HOURS = 0.5
SPOT_SHARE = 0.05
"""We leave spot `SPOT_HOURS` for waiting and cold starts, or this share of the work if more."""
SPOT_INTERVALS = 3.0
"""A window is tight if it leaves spot fewer save intervals than this.

With time for only one, the first preemption would put the job on on-demand for good.
"""
MOST_LENT_SHARE = 0.5
"""Unsaved work may borrow this much of the time that is kept for an overrun."""
SOLD_OUT_CHANCE = 0.3
"""The prior chance that a zone refuses on-demand when spot is short."""
SOLD_OUT_WEIGHT = 2.0
"""How many observations that prior counts as."""
REFUSAL_HOURS = 6.0
"""The time constant with which a refusal fades as evidence that its zone is sold out."""


def settle_margins(situation: Situation) -> Margins:
    """Divide the window's free time between the margins and spot."""
    job = replace(situation.job, overrun_hours=0.0, shortage_hours=0.0)
    bare, work_hours = replace(situation, job=job), unsaved_work_hours(situation)
    free_hours, speed = max(0.0, room_hours(bare) - job.cold_start_hours), fallback_speed(bare)
    kept_hours = free_hours - min(free_hours / 2, max(SPOT_HOURS, SPOT_SHARE * work_hours))
    overrun_hours = min(kept_hours, situation.job.overrun_hours / speed)
    floor_hours = (1 - MOST_LENT_SHARE) * min(free_hours, situation.job.overrun_hours / speed)

    interval_hours = expected_interval_hours(situation) / speed
    wanted_hours = SPOT_INTERVALS * interval_hours
    if not (job.save_interval_hours or follows_requests(job)):
        wanted_hours = max(wanted_hours, free_hours / 2)
    elif interval_hours > free_hours - floor_hours:  # It could not reach a save even by borrowing.
        wanted_hours = 0.0
    else:  # It never has more than one interval unsaved.
        floor_hours = max(floor_hours, overrun_hours - interval_hours - job.step_hours)
    spare_hours = min(kept_hours, max(floor_hours, free_hours - wanted_hours))
    first_save_by_hours = max(free_hours / 2, free_hours - overrun_hours) * speed
    return Margins(spare_hours, kept_hours - spare_hours, first_save_by_hours)


def with_margins(
    job: Job, offers: Sequence[Offer], margins: Margins, known: Conditions, *, lends: bool
) -> Job:
    """Return the job with the margins that fit in its window. The overrun has priority."""
    on_demand = [offer for offer in offers if offer.mode is Mode.ON_DEMAND]
    speed = min([offer.speed for offer in on_demand], default=1.0)
    wanted_hours = _shortage_hours(on_demand, known)

    def within(hours: float) -> tuple[float, float]:
        """Return the hours of overrun and of sold-out on-demand that this margin can cover."""
        lacking_hours = max(0.0, known.error_hours - hours * speed)
        left_hours = max(0.0, hours - known.error_hours / speed)
        return max(0.0, job.overrun_hours - lacking_hours), min(wanted_hours, left_hours)

    kept_overrun, kept_shortage = within(margins.spare_hours + margins.shared_hours)
    overrun, shortage = within(margins.spare_hours) if lends else (kept_overrun, kept_shortage)
    return replace(
        job,
        overrun_hours=overrun,
        shortage_hours=shortage,
        shared_hours=(kept_overrun - overrun) / speed + kept_shortage - shortage,
        uncovered_hours=job.overrun_hours - kept_overrun,
    )


def may_never_save(situation: Situation, margins: Margins) -> bool:
    """Return whether a job that has never saved would go too long unsaved to borrow the margins.

    Borrowing would only delay its restart.
    """
    job, running = situation.job, situation.running
    if job.save_interval_hours or follows_requests(job):
        return False
    is_on_spot = running is not None and running.offer.mode is Mode.SPOT
    hours = situation.longest_unsaved_hours if is_on_spot else first_save_hours(situation)
    return hours > margins.first_save_by_hours


def _shortage_hours(on_demand: Sequence[Offer], known: Conditions) -> float:
    if not (known.sellout_hours and on_demand):
        return 0.0
    # The machine types of one zone sell out together.
    places = {offer.zone: offer.zone[:2] for offer in on_demand}
    oldest_first = sorted(known.sold_out_ages_hours.items(), key=lambda item: -item[1])
    ages = {places[zone]: age for zone, age in oldest_first if zone in places}
    return known.sellout_hours * sold_out_chance(len(set(places.values())), list(ages.values()))


def sold_out_chance(zones: int, refusal_ages_hours: Sequence[float]) -> float:
    """Return the chance that every zone that sells on-demand refuses it, given those that have."""
    still = [math.exp(-max(0.0, age) / REFUSAL_HOURS) for age in refusal_ages_hours]
    each = (SOLD_OUT_CHANCE * SOLD_OUT_WEIGHT + sum(still)) / (SOLD_OUT_WEIGHT + sum(still))
    return each ** (zones - len(still)) * math.prod(s + (1 - s) * each for s in still)
