"""What each offer would yield, and from that, what an hour of work is worth."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from airflow_skynomad.policy.forecast.outlook import Outlook
from airflow_skynomad.policy.forecast.saving import waste
from airflow_skynomad.policy.model import Job, Offer, Region, Running

NEW_REGION = 0.36
"""How much of an independent chance one more region adds, since outages come together. One more
zone of a region adds none."""
GLOOM = 1.4
"""The odds of being without capacity, against those that the zones' own records suggest."""
SPREAD = 0.85
"""How far the true odds may be from those, on a log scale."""
SCARCITY = 1.8
"""The weight of the premium on slack."""


@dataclass(slots=True)
class Prospect:
    """One launch, from its start until it is preempted or the job ends. All are expectations."""

    offer: Offer
    outlook: Outlook | None
    """None for on-demand."""
    paid_hours: float
    work_hours: float
    risk: float
    """The chance that it is preempted before the job ends."""
    usd_per_work_hour: float
    """With its cold start and its egress."""


class Work(NamedTuple):
    """What is left of a job."""

    job: Job
    hours: float
    interval_hours: float
    """The work between two of its own saves."""


def prospect(
    offer: Offer,
    outlook: Outlook | None,
    work: Work,
    cold_hours: float | None = None,
    running: Running | None = None,
) -> Prospect:
    """Return what a machine should yield after `cold_hours`, or else after a whole cold start.

    `running` is given for the machine that the job has already.
    """
    job, work_hours = work.job, work.hours
    cold_hours = job.cold_start_hours if cold_hours is None else cold_hours
    needed_hours = cold_hours + work_hours / offer.speed
    paid_hours, risk, unbilled_hours = needed_hours, 0.0, 0.0
    if outlook:
        paid_hours, risk = outlook.hours_within(needed_hours), outlook.risk_within(needed_hours)
        if job.save_hours is None:
            # The work of each interval is kept if the machine lives to its end. That sum is close
            # to the time that the machine lives, were everything half an interval later.
            later_hours = min(work.interval_hours, work_hours) / offer.speed / 2
            kept_hours = outlook.hours_within(needed_hours + later_hours)
            kept_hours -= outlook.hours_within(cold_hours + later_hours)
        else:
            kept_hours = max(1e-9, paid_hours - outlook.hours_within(cold_hours))
            kept_hours /= 1 + waste(job.save_hours, kept_hours / max(1e-9, risk))
        work_hours = max(1e-9, kept_hours) * offer.speed
        if free_hours := min(needed_hours, (running or offer).free_hours):
            unbilled_hours = _unbilled_hours(
                outlook, free_hours, running.age_hours if running else 0
            )
    usd = offer.usd_per_hour * (paid_hours - unbilled_hours) + offer.egress_usd
    return Prospect(offer, outlook, paid_hours, work_hours, risk, usd / work_hours)


def _unbilled_hours(outlook: Outlook, free_hours: float, age_hours: float) -> float:
    """A preemption within `free_hours` cancels the whole bill, that for its age so far too."""
    risk = outlook.risk_within(free_hours)
    return outlook.hours_within(free_hours) - (1 - risk) * free_hours + risk * age_hours


def last_hour_price(
    spot: Sequence[Prospect], on_demand_usd: float, work_hours: float, free_hours: float
) -> tuple[float, float]:
    """The expected price of the dearest hour that the job will need; the chance it is on-demand.

    The job can sit out `free_hours`. So it needs the next dearer offer in `spot`, which is sorted,
    just when all the cheaper ones together are useless for longer than that.
    """
    worthwhile = [each for each in spot if each.usd_per_work_hour < on_demand_usd]
    prices = [each.usd_per_work_hour for each in worthwhile] + [on_demand_usd]
    price, chance, log_useless, regions = prices[0], 1.0, 0.0, set[Region]()
    for each, dearer in zip(worthwhile, prices[1:], strict=True):
        assert each.outlook
        region = each.offer.zone.region
        independence = 0.0 if region in regions else NEW_REGION if regions else 1.0
        regions.add(region)
        efficiency = each.work_hours / each.offer.speed / each.paid_hours
        log_useless += independence * math.log1p(-each.outlook.availability * efficiency)
        odds = GLOOM / math.expm1(-log_useless)
        chance = 1 / (1 + (free_hours / work_hours / odds) ** (1 / SPREAD))
        price += chance * (dearer - each.usd_per_work_hour)
    return price, chance


def slack_premium(
    saving_per_hour: float, restarts: float, restart_hours: float, free_hours: float
) -> float:
    """Every return to spot takes some time out of the slack, so the last of it is precious.

    This lifts the value of work above the on-demand price, and the job then bridges long outages
    on on-demand while it can still come back.
    """
    return SCARCITY * saving_per_hour * math.sqrt(restarts) * restart_hours / free_hours
