"""How long a spot machine will last, by survival analysis of a zone's virtual instances."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

from airflow_skynomad.policy.history import Seen, Span
from airflow_skynomad.policy.model import Situation, Zone

PRIOR_HOURS = 4.0
PRIOR_SHAPE = 2.0
"""Beyond the lifetimes seen, survival follows (1 + age / PRIOR_HOURS) ** -PRIOR_SHAPE.

So a new machine is expected to last 4 hours, and an old one 4 hours more than its age.
"""

LEAST_EXPECTED_PREEMPTIONS = 1.0
"""A window counts as at least this exposed, so one early preemption is not yet a burst."""

RECENT_SPANS = 48
"""About 24 lives, so that a step of a long job takes no longer than one of a short job."""

LifetimePredictor = Callable[[Situation, Zone], float]
"""The hours that a spot machine in the zone has left from now: 0 to infinity."""

Lifetime = tuple[float, bool]
"""Hours lived, and whether it ended in a preemption. If not, we left, and it is censored."""


@dataclass(frozen=True, slots=True)
class Survival:
    """The cumulative hazard H as a step function, continued by the prior."""

    hours: Sequence[float]
    """0, then each distinct lifetime seen, ascending."""
    hazards: Sequence[float]
    """H from each of those hours to the next."""

    def cumulative_hazard(self, age_hours: float) -> float:
        longest_hours = self.hours[-1]
        if age_hours <= longest_hours:
            return self.hazards[bisect_right(self.hours, age_hours) - 1]
        growth = (PRIOR_HOURS + age_hours) / (PRIOR_HOURS + longest_hours)
        return self.hazards[-1] + PRIOR_SHAPE * math.log(growth)

    def remaining_hours(self, age_hours: float, volatility: float = 1.0) -> float:
        """E[L - age | L > age]: the area under exp(-volatility * H), rescaled, past the age."""
        first = bisect_right(self.hours, age_hours)
        hazard_so_far = self.hazards[first - 1]
        area_hours, from_hours, surviving = 0.0, age_hours, 1.0
        for to_hours, hazard in zip(self.hours[first:], self.hazards[first:], strict=True):
            area_hours += surviving * (to_hours - from_hours)
            from_hours, surviving = to_hours, math.exp(volatility * (hazard_so_far - hazard))
        prior_hours = (PRIOR_HOURS + from_hours) / (volatility * PRIOR_SHAPE - 1)
        return area_hours + surviving * prior_hours


def virtual_lifetimes(spans: Sequence[Span]) -> tuple[Lifetime, ...]:
    """The finished lives of a machine imagined to run whenever the zone has one, oldest first."""
    available, unavailable = Seen.AVAILABLE, Seen.UNAVAILABLE
    lives = [
        (end.first_hours - start.first_hours, end.seen is unavailable)
        for start, end in pairwise(spans)
        if start.seen is available
    ]
    return tuple(lives)


def virtual_age_hours(spans: Sequence[Span], now_hours: float) -> float:
    """The age of the zone's virtual instance. Without one, a launch would start it: 0."""
    if spans and spans[-1].seen is Seen.AVAILABLE:
        return max(0.0, now_hours - spans[-1].first_hours)
    return 0.0


def nelson_aalen(lifetimes: Sequence[Lifetime]) -> Survival:
    """H(l): the sum, over lifetimes up to l, of those preempted over those at risk."""
    hours, hazards = [0.0], [0.0]
    at_risk = len(lifetimes)
    for shorter, (lived_hours, was_preempted) in enumerate(sorted(lifetimes)):
        if lived_hours > hours[-1]:
            at_risk = len(lifetimes) - shorter
            hours.append(lived_hours)
            hazards.append(hazards[-1])
        if was_preempted:
            hazards[-1] += 1 / at_risk
    return Survival(hours, hazards)


def volatility_ratio(lifetimes: tuple[Lifetime, ...], age_hours: float) -> float:
    """Preemptions seen over preemptions expected, in the worst window ending now; at least 1."""
    survival, windows = _fit(lifetimes)
    expected_of_current = survival.cumulative_hazard(age_hours) if age_hours else 0.0
    worst = 1.0
    for preemptions, expected in windows:
        expected += expected_of_current
        if preemptions > worst * expected:
            worst = max(worst, preemptions / max(expected, LEAST_EXPECTED_PREEMPTIONS))
    return worst


def expected_lifetime_hours(situation: Situation, zone: Zone) -> float:
    """The paper's predictor: remaining life given the age, shortened in a volatile period."""
    spans = situation.history.get(zone, ())[-RECENT_SPANS:]
    return _remaining_hours(virtual_lifetimes(spans), virtual_age_hours(spans, situation.now_hours))


@lru_cache(maxsize=512)
def _remaining_hours(lifetimes: tuple[Lifetime, ...], age_hours: float) -> float:
    """A zone without capacity has no age, so its answer stands from one step to the next."""
    survival, _ = _fit(lifetimes)
    return survival.remaining_hours(age_hours, volatility_ratio(lifetimes, age_hours))


@lru_cache(maxsize=512)
def _fit(lifetimes: tuple[Lifetime, ...]) -> tuple[Survival, Sequence[tuple[int, float]]]:
    """The curve, and the preemptions (seen, expected) in the last life, the last two and so on.

    Both change only when a life ends, which is rare beside the steps that ask for them.
    """
    survival = nelson_aalen(lifetimes)
    hazard_at = dict(zip(survival.hours, survival.hazards, strict=True))
    windows, preemptions, expected = [], 0, 0.0
    for lived_hours, was_preempted in reversed(lifetimes):
        preemptions += was_preempted
        expected += hazard_at[lived_hours]
        windows.append((preemptions, expected))
    return survival, windows
