"""This module predicts each zone's spot capacity from the few observations that a job has.

An *outage* here is a period in which a zone has no spot capacity. A zone's usual lifetime is its
observed hours of capacity divided by its observed outages. One job sees few of either, so the
estimate starts from the average of the whole market and borrows from the other zones of the region.
Older observations count for less.

Lifetimes are heavy-tailed, as they are in the recorded traces: the longer a zone has had capacity,
the longer that is expected to go on.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from airflow_skynomad.policy.history import Seen, Span
from airflow_skynomad.policy.model import Offer, Region, Situation, Zone
from airflow_skynomad.policy.rules import spot_offers

PRIOR_LIFETIME_HOURS = 5.0
"""How long we assume that a zone keeps its spot capacity, before anything has been observed."""
PRIOR_AVAILABILITY_SHARE = 0.9
"""The share of the time that a zone is assumed to have capacity before it has been observed."""
MEMORY_SHARE_OF_TIME_LEFT = 0.6
"""An observation's weight falls by a factor of e over this share of the time to the deadline.

Near the deadline, only recent observations count.
"""
NEW_OUTAGE_HOURS = 0.6
"""How long we expect a zone that has just run out of spot capacity to stay without it.

An observation also counts as current for this long.
"""
UNSEEN_OUTAGE_HOURS = 1.3
"""How long we assume that a zone has already lacked spot capacity, if we did not see it run out."""
SAME_REGION_WEIGHT = 0.17
"""The weight of an observation from another zone of the region, where the zone's own has 1."""
FOUND_LIFETIME_FACTOR = 2.5
"""A new machine's expected life, as a multiple of how long its zone usually keeps spot capacity.

It is above 1 because a random moment is more likely to fall in a long stretch of capacity.
"""
AFTER_OUTAGE_LIFETIME_FACTOR = 0.75
"""The factor that shortens a machine's expected life in a zone that has just regained capacity."""
SCORE_LIFETIME_FACTOR = 1.5
"""The cloud's best capacity score multiplies a zone's prior lifetime by this factor.

Its worst score divides the lifetime by the same factor.
"""
RECENT_SPANS = 24
"""Only this many of a zone's latest changes in capacity are read, to keep a decision quick."""
PAST_ZONE_WEIGHT = 0.4
"""The weight of an observation from before the job's start, in the estimate for its zone."""
PAST_MARKET_WEIGHT = 0.1
"""The weight of an observation from before the job's start, in the market's average."""
PAST_SAMPLE_HOURS = 2.0
"""The time that one isolated observation from before the job's start is taken to cover."""
MISSED_OUTAGES_PER_SEEN = 2.0
"""How many losses of spot capacity we assume that sparse observations miss, for each one seen."""


@dataclass(slots=True)
class Outlook:
    """An outlook is the prediction for one spot zone.

    The remaining life of a machine there follows a Lomax distribution of shape 2 and mean
    `mean_hours`. Its formulas are written out because a decision needs them for every offer, and
    `scipy.stats.lomax` is far slower.
    """

    mean_hours: float
    life_hours: float
    """How long the zone usually keeps its spot capacity without a break."""
    age_hours: float
    """How long the zone has had capacity without a break. Zero if that is not currently known."""
    availability: float
    """The share of the time until the deadline in which the zone should have capacity."""
    down_for_hours: float | None
    """How long the zone has been without spot capacity. None unless it is known to lack it now."""

    def hours_within(self, limit_hours: float) -> float:
        """Return how many of the next `limit_hours` a machine is expected to live."""
        return self.mean_hours * limit_hours / (self.mean_hours + limit_hours)

    def risk_within(self, limit_hours: float) -> float:
        """Return the chance that a machine is preempted within `limit_hours`."""
        return 1 - (self.mean_hours / (self.mean_hours + limit_hours)) ** 2


@dataclass(slots=True)
class _Evidence:
    """This holds weighted sums of the hours with and without spot capacity, and of outages."""

    up_hours: float = 0.0
    down_hours: float = 0.0
    outages: float = 0.0
    lived_hours: float = 0.0
    preemptions: float = 0.0
    """`lived_hours` and `preemptions` feed the market's average: they are the observed hours of
    capacity, and the outages that were seen to end them.
    """

    def add(self, other: _Evidence, weight: float = 1.0) -> None:
        self.up_hours += weight * other.up_hours
        self.down_hours += weight * other.down_hours
        self.outages += weight * other.outages
        self.lived_hours += weight * other.lived_hours
        self.preemptions += weight * other.preemptions


class Forecasts:
    """This class weighs the history of every spot zone in a situation, and predicts from it."""

    def __init__(self, situation: Situation) -> None:
        now, step = situation.now_hours, situation.job.step_hours
        self._now, self._history = now, situation.history
        self._fresh_hours = NEW_OUTAGE_HOURS + 1.5 * step
        self._memory_hours = MEMORY_SHARE_OF_TIME_LEFT * max(
            situation.job.deadline_hours - now, step, 1e-3
        )
        self._own: dict[Zone, _Evidence] = {}
        self._regions = defaultdict[Region, _Evidence](_Evidence)
        market = _Evidence()
        for offer in spot_offers(situation):
            if spans := situation.history.get(offer.zone):
                self._own[offer.zone] = evidence = _weigh(spans, now, step, self._memory_hours)
                self._regions[offer.zone.region].add(evidence)
                market.add(evidence)
        self.typical_hours = (PRIOR_LIFETIME_HOURS + market.lived_hours) / (1 + market.preemptions)
        """How long the average zone keeps spot capacity. Each zone's estimate starts from it."""

    def outlook(self, offer: Offer) -> Outlook:
        """Return the predicted lifetime and availability of spot machines in an offer's zone."""
        seen, spans = _Evidence(), self._history.get(offer.zone, ())
        if region := self._regions.get(offer.zone.region):
            seen.add(region, SAME_REGION_WEIGHT)
        if own := self._own.get(offer.zone):
            seen.add(own, 1 - SAME_REGION_WEIGHT)
        prior_hours = self.typical_hours
        if offer.capacity_score is not None:
            prior_hours *= SCORE_LIFETIME_FACTOR ** (2 * offer.capacity_score - 1)
        life_hours = (prior_hours + seen.up_hours) / (1 + seen.outages)
        age_hours, down_for_hours = 0.0, None
        if spans and self._now - (last := spans[-1]).last_hours < self._fresh_hours:
            if last.seen is Seen.UNAVAILABLE:
                down_for_hours = self._now - last.first_hours
            elif last.seen is Seen.AVAILABLE:
                age_hours = last.last_hours - last.first_hours
        is_new = down_for_hours is not None or self._was_seen_to_return(spans)
        return Outlook(
            FOUND_LIFETIME_FACTOR * life_hours * (AFTER_OUTAGE_LIFETIME_FACTOR if is_new else 1.0)
            + age_hours,
            life_hours,
            age_hours,
            (PRIOR_AVAILABILITY_SHARE * self._memory_hours + seen.up_hours)
            / (self._memory_hours + seen.up_hours + seen.down_hours),
            down_for_hours,
        )

    def _was_seen_to_return(self, spans: Sequence[Span]) -> bool:
        return (
            len(spans) > 1
            and (spans[-2].seen, spans[-1].seen) == (Seen.UNAVAILABLE, Seen.AVAILABLE)
            and spans[-1].first_hours - spans[-2].last_hours < self._fresh_hours
        )


def _weigh(spans: Sequence[Span], now: float, step: float, memory_hours: float) -> _Evidence:
    """Sum a zone's hours with and without spot capacity, and its losses of it, weighted by age."""
    evidence, recent = _Evidence(), spans[-RECENT_SPANS:]
    for index, span in enumerate(recent):
        if span.seen is Seen.LEFT:
            continue
        previous = recent[index - 1] if index else None
        following = recent[index + 1] if index + 1 < len(recent) else None
        ended_by = following if following and following.seen is Seen.UNAVAILABLE else None
        is_up, until = span.seen is Seen.AVAILABLE, span.last_hours
        if following and is_up:
            until = min(following.first_hours, until + step)
        events = math.exp((until - now) / memory_hours)
        hours = memory_hours * (events - math.exp((span.first_hours - now) / memory_hours))
        for_zone = for_market = 1.0
        if span.first_hours < 0:
            for_zone, for_market = PAST_ZONE_WEIGHT, PAST_MARKET_WEIGHT
            sparseness = _sparseness(span, ended_by) if is_up else _sparseness(previous, span)
            hours += events * PAST_SAMPLE_HOURS * sparseness
            events *= 1 + MISSED_OUTAGES_PER_SEEN * sparseness
        elif not is_up and not (previous and previous.seen is Seen.AVAILABLE):
            hours += events * UNSEEN_OUTAGE_HOURS
        if is_up:
            evidence.up_hours += for_zone * hours
            evidence.lived_hours += for_market * hours
            evidence.preemptions += for_market * events if ended_by else 0.0
        else:
            evidence.down_hours += for_zone * hours
            evidence.outages += for_zone * events
    return evidence


def _sparseness(earlier: Span | None, later: Span | None) -> float:
    """Return the time between two observations, from 0 for none to 1 for two hours or more."""
    if not (earlier and later):
        return 1.0
    return min(1.0, (later.first_hours - earlier.last_hours) / PAST_SAMPLE_HOURS)
