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
from airflow_skynomad.policy.model import Region, Situation, Zone

PRIOR_LIFETIME_HOURS = 3.5
"""One over the rate of preemption, until the market as a whole has shown its own."""
PRIOR_OUTAGES = 1.5
"""How many outages of its own a zone needs to outweigh the market's rate."""
PRIOR_AVAILABILITY = 2 / 3
KINSHIP = 0.5
"""The weight of evidence from another zone of the same region."""
RECENT_SPANS = 24
PAST_WEIGHT = 0.4
PAST_OUTAGES = 2.5
"""What others saw before the job's start counts for less, and is so sparse that each outage in it
stands for several. It tells which zones are choppy, but little of who will have capacity."""
SAMPLE_HOURS = 2.0
"""What a lone observation from then stands for."""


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
    preemptions: float = 0.0
    """The outages that ended a known stretch of capacity."""
    past_up_hours: float = 0.0

    def add(self, other: _Evidence) -> None:
        self.up_hours += other.up_hours
        self.down_hours += other.down_hours
        self.outages += other.outages
        self.preemptions += other.preemptions
        self.past_up_hours += other.past_up_hours


def outlooks(situation: Situation, fresh_hours: float) -> tuple[Mapping[Zone, Outlook], float]:
    """Each spot zone's outlook, and the lifetime that is typical of the market."""
    now, step = situation.now_hours, situation.job.step_hours
    # We look as far back as ahead: the nearer the deadline, the more only the present matters.
    memory_hours = situation.job.deadline_hours - now
    history = {offer.zone: situation.history.get(offer.zone, ()) for offer in situation.offers}
    own = {zone: _weigh(spans, now, step, memory_hours) for zone, spans in history.items()}
    market, regions = _Evidence(), defaultdict[Region, _Evidence](_Evidence)
    for zone, evidence in own.items():
        market.add(evidence)
        regions[zone.region].add(evidence)
    typical_hours = (PRIOR_LIFETIME_HOURS + market.up_hours) / (1 + market.preemptions)

    def outlook(zone: Zone) -> Outlook:
        mine, region, spans = own[zone], regions[zone.region], history[zone]
        up = mine.up_hours + KINSHIP * (region.up_hours - mine.up_hours)
        down = mine.down_hours + KINSHIP * (region.down_hours - mine.down_hours)
        outages = mine.outages + KINSHIP * (region.outages - mine.outages)
        past = mine.past_up_hours + KINSHIP * (region.past_up_hours - mine.past_up_hours)
        is_down = spans and spans[-1].seen is Seen.UNAVAILABLE
        is_fresh = is_down and now - spans[-1].last_hours < fresh_hours + 1.5 * step
        return Outlook(
            PRIOR_OUTAGES + outages,
            PRIOR_OUTAGES * typical_hours + up + past,
            (PRIOR_AVAILABILITY * memory_hours + up) / (memory_hours + up + down),
            now - spans[-1].first_hours if is_fresh else None,
        )

    return {zone: outlook(zone) for zone in own}, typical_hours


def _weigh(spans: Sequence[Span], now: float, step: float, memory_hours: float) -> _Evidence:
    evidence = _Evidence()
    following: Span | None = None
    for span in reversed(spans[-RECENT_SPANS:]):
        until = span.last_hours
        if following and span.seen is Seen.AVAILABLE:
            until = min(following.first_hours, until + step)
        weight = math.exp((until - now) / memory_hours)
        hours = memory_hours * (weight - math.exp((span.first_hours - now) / memory_hours))
        if span.first_hours < 0:
            if span.seen is Seen.UNAVAILABLE:
                evidence.outages += PAST_WEIGHT * PAST_OUTAGES * weight
            elif span.seen is Seen.AVAILABLE:
                evidence.past_up_hours += PAST_WEIGHT * (hours + SAMPLE_HOURS * weight)
        elif span.seen is Seen.UNAVAILABLE:
            evidence.down_hours += hours
            evidence.outages += weight
        elif span.seen is Seen.AVAILABLE:
            evidence.up_hours += hours
            if following and following.seen is Seen.UNAVAILABLE:
                evidence.preemptions += weight
        following = span
    return evidence
