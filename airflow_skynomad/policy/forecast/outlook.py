"""What to expect of each zone, learnt quickly from few observations.

Lifetimes are heavy-tailed, as they are in the traces: the longer capacity has lasted, the longer
it is expected to go on. Each zone's outages and hours of capacity set the scale.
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
"""Between two outages, until the market as a whole has shown its own."""
PRIOR_AVAILABILITY = 0.9
MEMORY = 0.6
"""Evidence fades over this share of the time left: near the deadline only the present matters."""
OUTAGE_HOURS = 0.6
"""How long a new outage is expected to last, and so how long a look at a zone holds."""
UNSEEN_OUTAGE_HOURS = 1.3
"""How long a zone has been down, if it already was when we first looked."""
KINSHIP = 0.17
"""The weight of evidence from another zone of the same region."""
FOUND = 2.5
RELAPSE = 0.75
"""Capacity that is found at a random moment is more often part of a long life, and should last
`FOUND` times the zone's usual one. That which has only just come back lasts this share of it."""
SCORE_EFFECT = 1.5
"""A cloud's best score lengthens a zone's prior lifetime so many times. Its worst shortens it."""
RECENT_SPANS = 24
PAST_WEIGHT = 0.4
PAST_MARKET_WEIGHT = 0.1
"""What others saw before the job's start counts for less, for a zone and for the whole market."""
SAMPLE_HOURS = 2.0
MISSED_OUTAGES = 2.0
"""What a lone observation from then stands for, and how many outages such sparse ones miss for
each that they find."""


@dataclass(slots=True)
class Outlook:
    """A machine's remaining life follows a Lomax distribution of shape 2."""

    mean_hours: float
    life_hours: float
    """The zone's usual time between outages."""
    age_hours: float
    """How long it has been seen to have capacity, if it still had a moment ago."""
    availability: float
    """The share of the time left in which it should have capacity."""
    down_for_hours: float | None
    """How long it has been without capacity, if it still was a moment ago."""

    def hours_within(self, limit_hours: float) -> float:
        """How much of the next `limit_hours` a machine can expect to live."""
        return self.mean_hours * limit_hours / (self.mean_hours + limit_hours)

    def risk_within(self, limit_hours: float) -> float:
        return 1 - (self.mean_hours / (self.mean_hours + limit_hours)) ** 2


@dataclass(slots=True)
class _Evidence:
    up_hours: float = 0.0
    down_hours: float = 0.0
    outages: float = 0.0
    lived_hours: float = 0.0
    preemptions: float = 0.0
    """For the market's rate: known stretches of capacity, and the outages that ended them."""

    def add(self, other: _Evidence, weight: float = 1.0) -> None:
        self.up_hours += weight * other.up_hours
        self.down_hours += weight * other.down_hours
        self.outages += weight * other.outages
        self.lived_hours += weight * other.lived_hours
        self.preemptions += weight * other.preemptions


class Forecasts:
    """The evidence on every spot zone in one situation."""

    def __init__(self, situation: Situation) -> None:
        now, step = situation.now_hours, situation.job.step_hours
        self._now, self._history = now, situation.history
        self._fresh_hours = OUTAGE_HOURS + 1.5 * step
        self._memory_hours = MEMORY * max(situation.job.deadline_hours - now, step, 1e-3)
        self._own: dict[Zone, _Evidence] = {}
        self._regions = defaultdict[Region, _Evidence](_Evidence)
        market = _Evidence()
        for offer in spot_offers(situation):
            if spans := situation.history.get(offer.zone):
                self._own[offer.zone] = evidence = _weigh(spans, now, step, self._memory_hours)
                self._regions[offer.zone.region].add(evidence)
                market.add(evidence)
        self.typical_hours = (PRIOR_LIFETIME_HOURS + market.lived_hours) / (1 + market.preemptions)
        """The market's usual time between outages, which counts as one of each zone's own."""

    def outlook(self, offer: Offer) -> Outlook:
        seen, spans = _Evidence(), self._history.get(offer.zone, ())
        if region := self._regions.get(offer.zone.region):
            seen.add(region, KINSHIP)
        if own := self._own.get(offer.zone):
            seen.add(own, 1 - KINSHIP)
        prior_hours = self.typical_hours
        if offer.capacity_score is not None:
            prior_hours *= SCORE_EFFECT ** (2 * offer.capacity_score - 1)
        life_hours = (prior_hours + seen.up_hours) / (1 + seen.outages)
        age_hours, down_for_hours = 0.0, None
        if spans and self._now - (last := spans[-1]).last_hours < self._fresh_hours:
            if last.seen is Seen.UNAVAILABLE:
                down_for_hours = self._now - last.first_hours
            elif last.seen is Seen.AVAILABLE:
                age_hours = last.last_hours - last.first_hours
        is_new = down_for_hours is not None or self._was_seen_to_return(spans)
        return Outlook(
            FOUND * life_hours * (RELAPSE if is_new else 1.0) + age_hours,
            life_hours,
            age_hours,
            (PRIOR_AVAILABILITY * self._memory_hours + seen.up_hours)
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
            for_zone, for_market = PAST_WEIGHT, PAST_MARKET_WEIGHT
            sparseness = _sparseness(span, ended_by) if is_up else _sparseness(previous, span)
            hours += events * SAMPLE_HOURS * sparseness
            events *= 1 + MISSED_OUTAGES * sparseness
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
    """From 0 for a change that a running machine saw, to 1 for one between two lone samples."""
    if not (earlier and later):
        return 1.0
    return min(1.0, (later.first_hours - earlier.last_hours) / SAMPLE_HOURS)
