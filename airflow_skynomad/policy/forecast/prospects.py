"""This module estimates what work costs on each offer, and what it costs if left for later."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from airflow_skynomad.policy.forecast.outlook import Outlook
from airflow_skynomad.policy.forecast.saving import waste
from airflow_skynomad.policy.model import Job, Offer, Region, Running

EXTRA_REGION_WEIGHT = 0.36
"""How much each further region counts as an independent source of capacity, from 0 to 1.

It is low because regions tend to run out of spot together. A further zone of the same region counts
for nothing.
"""
OUTAGE_ODDS_FACTOR = 1.4
"""We multiply the odds of having no capacity, as the zones' histories give them, by this factor."""
OUTAGE_LOG_ODDS_SCALE = 0.85
"""How uncertain those odds are: the scale of a logistic distribution of their logarithm."""
SLACK_PREMIUM_FACTOR = 1.8
"""The factor on the premium that scarce slack adds to the value of an hour of work."""


@dataclass(slots=True)
class Prospect:
    """A prospect is the expected outcome of one launch, up to its preemption or the job's end."""

    offer: Offer
    outlook: Outlook | None
    """The prediction for a spot offer's zone. None for on-demand."""
    paid_hours: float
    work_hours: float
    risk: float
    """The chance that the machine is preempted before the job ends."""
    usd_per_work_hour: float
    """The expected price of an hour of saved work, including the cold start and the egress."""


class Work(NamedTuple):
    """This describes the work that a job has left to do."""

    job: Job
    hours: float
    interval_hours: float
    """The work between two of the saves that the job makes by itself."""


def prospect(
    offer: Offer,
    outlook: Outlook | None,
    work: Work,
    cold_hours: float | None = None,
    running: Running | None = None,
) -> Prospect:
    """Return the expected outcome of running the remaining work on `offer`.

    `cold_hours` is the part of the cold start that is still to come, by default all of it. Pass
    `running` when the offer is the machine that the job already has.
    """
    job, work_hours = work.job, work.hours
    cold_hours = job.cold_start_hours if cold_hours is None else cold_hours
    needed_hours = cold_hours + work_hours / offer.speed
    paid_hours, risk, unbilled_hours = needed_hours, 0.0, 0.0
    if outlook:
        paid_hours, risk = outlook.hours_within(needed_hours), outlook.risk_within(needed_hours)
        if job.save_hours is None:
            # An interval's work is kept only if the machine lives to the end of the interval. The
            # sum over all intervals is close to the machine's life in a window half an interval
            # later.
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
    """Return the expected hours that go unbilled because the machine is preempted early.

    A preemption within `free_hours` cancels the machine's whole bill, including its `age_hours` so
    far.
    """
    risk = outlook.risk_within(free_hours)
    return outlook.hours_within(free_hours) - (1 - risk) * free_hours + risk * age_hours


def last_hour_price(
    spot: Sequence[Prospect], on_demand_usd: float, work_hours: float, free_hours: float
) -> tuple[float, float]:
    """Return the expected price of the job's dearest hour of work, and the chance it is on-demand.

    `spot` is sorted by price. The job can wait for `free_hours` in all, so it needs a dearer offer
    only if all the cheaper ones together make no progress for longer than that.
    """
    worthwhile = [each for each in spot if each.usd_per_work_hour < on_demand_usd]
    prices = [each.usd_per_work_hour for each in worthwhile] + [on_demand_usd]
    price, chance, log_useless, regions = prices[0], 1.0, 0.0, set[Region]()
    for each, dearer in zip(worthwhile, prices[1:], strict=True):
        assert each.outlook
        region = each.offer.zone.region
        independence = 0.0 if region in regions else EXTRA_REGION_WEIGHT if regions else 1.0
        regions.add(region)
        efficiency = each.work_hours / each.offer.speed / each.paid_hours
        log_useless += independence * math.log1p(-each.outlook.availability * efficiency)
        odds = OUTAGE_ODDS_FACTOR / math.expm1(-log_useless)
        chance = 1 / (1 + (free_hours / work_hours / odds) ** (1 / OUTAGE_LOG_ODDS_SCALE))
        price += chance * (dearer - each.usd_per_work_hour)
    return price, chance


def slack_premium(
    saving_per_hour: float, restarts: float, restart_hours: float, free_hours: float
) -> float:
    """Return the dollars per hour that scarce slack adds to the value of work.

    Each restart on spot uses up slack, and a job without slack must finish on on-demand. The
    premium can lift the value of work above the on-demand price. The job then runs on on-demand
    while spot is sold out for long, and keeps enough slack to return to spot afterwards.
    """
    return SLACK_PREMIUM_FACTOR * saving_per_hour * math.sqrt(restarts) * restart_hours / free_hours
