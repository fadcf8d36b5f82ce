"""What to expect of each zone, learnt quickly from few observations.

A zone's rate of preemption is unknown and has a gamma distribution, which every outage and every
hour of capacity updates. Lifetimes then come out heavy-tailed, as they are in the traces.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from airflow_skynomad.policy.history import Seen, Span
from airflow_skynomad.policy.model import Offer, Region, Situation, Zone
from airflow_skynomad.policy.rules import spot_offers

PRIOR_LIFETIME_HOURS = 5.0
"""One over the rate of preemption, until the market as a whole has shown its own."""
PRIOR_OUTAGES = 1.5
"""How many outages of its own a zone needs to outweigh the market's rate."""
PRIOR_AVAILABILITY = 0.85
UNSEEN_OUTAGE_HOURS = 1.0
"""How long a zone has been down, if it already was when we first looked."""
KINSHIP = 0.2
"""The weight of evidence from another zone of the same region."""
RELAPSE = 0.75
"""The lifetime of capacity that has only just come back, against that of any other."""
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


@dataclass(frozen=True, slots=True)
class Outlook:
    outages: float
    hours: float
    """With `outages`, the shape and the rate of the gamma distribution."""
    availability: float
    """The share of the time left in which it should have capacity."""
    down_for_hours: float | None
    """How long it has been without capacity, if it still was a moment ago."""

    def hours_within(self, limit_hours: float) -> float:
        """How much of the next `limit_hours` a machine can expect to live."""
        shape = self.outages - 1  # Above zero, since the prior alone is more than one outage.
        return -self.hours / shape * math.expm1(-shape * math.log1p(limit_hours / self.hours))

    def risk_within(self, limit_hours: float) -> float:
        return -math.expm1(-self.outages * math.log1p(limit_hours / self.hours))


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


def outlooks(situation: Situation, fresh_hours: float) -> tuple[Mapping[Zone, Outlook], float]:
    """Each spot zone's outlook, and the lifetime that is typical of the market."""
    now, step = situation.now_hours, situation.job.step_hours
    # We look as far back as ahead: the nearer the deadline, the more only the present matters.
    memory_hours = max(situation.job.deadline_hours - now, step, 1e-3)
    spot = spot_offers(situation)
    history = {offer.zone: situation.history.get(offer.zone, ()) for offer in spot}
    own = {zone: _weigh(spans, now, step, memory_hours) for zone, spans in history.items()}
    market, regions = _Evidence(), defaultdict[Region, _Evidence](_Evidence)
    for zone, evidence in own.items():
        market.add(evidence)
        regions[zone.region].add(evidence)
    typical_hours = (PRIOR_LIFETIME_HOURS + market.lived_hours) / (1 + market.preemptions)

    def outlook(offer: Offer) -> Outlook:
        seen, spans = _Evidence(), history[offer.zone]
        seen.add(regions[offer.zone.region], KINSHIP)
        seen.add(own[offer.zone], 1 - KINSHIP)
        prior_hours = PRIOR_OUTAGES * typical_hours
        if offer.capacity_score is not None:
            prior_hours *= SCORE_EFFECT ** (2 * offer.capacity_score - 1)
        is_down = spans and spans[-1].seen is Seen.UNAVAILABLE
        is_fresh = is_down and now - spans[-1].last_hours < fresh_hours + 1.5 * step
        return Outlook(
            PRIOR_OUTAGES + seen.outages,
            (prior_hours + seen.up_hours) * (RELAPSE if is_fresh else 1.0),
            (PRIOR_AVAILABILITY * memory_hours + seen.up_hours)
            / (memory_hours + seen.up_hours + seen.down_hours),
            now - spans[-1].first_hours if is_fresh else None,
        )

    return {offer.zone: outlook(offer) for offer in spot}, typical_hours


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
