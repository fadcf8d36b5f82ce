"""This module predicts how long a spot machine will last, by survival analysis.

The data are the lives of a zone's *virtual instance*: an imagined machine that starts whenever the
zone is seen to have capacity, and is preempted whenever it is seen to have none.
"""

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
"""Beyond the longest life seen, survival follows (1 + age / PRIOR_HOURS) ** -PRIOR_SHAPE.

With no data, a machine is therefore expected to last another 4 hours plus its age.
"""

LEAST_EXPECTED_PREEMPTIONS = 1.0
"""The floor on a window's expected preemptions, so that a single early one is not a burst."""

RECENT_SPANS = 48
"""Only this many of a zone's latest changes in capacity are read, to keep a step quick."""

LifetimePredictor = Callable[[Situation, Zone], float]
"""A function that returns the hours that a spot machine in a zone has left, from 0 to infinity."""

Lifetime = tuple[float, bool]
"""The hours that a machine lived, and whether it was preempted. If not, the life is censored."""


@dataclass(frozen=True, slots=True)
class Survival:
    """This is a survival curve, stored as a step function of the cumulative hazard H.

    Beyond the longest life seen, the prior continues it.
    """

    hours: Sequence[float]
    """The ages at which H may step: 0, and then each distinct lifetime seen, in ascending order."""
    hazards: Sequence[float]
    """The value of H from each of those ages to the next."""

    def cumulative_hazard(self, age_hours: float) -> float:
        longest_hours = self.hours[-1]
        if age_hours <= longest_hours:
            return self.hazards[bisect_right(self.hours, age_hours) - 1]
        growth = (PRIOR_HOURS + age_hours) / (PRIOR_HOURS + longest_hours)
        return self.hazards[-1] + PRIOR_SHAPE * math.log(growth)

    def remaining_hours(self, age_hours: float, volatility: float = 1.0) -> float:
        """Return the expected remaining life at this age, with the hazard times `volatility`."""
        first = bisect_right(self.hours, age_hours)
        hazard_so_far = self.hazards[first - 1]
        area_hours, from_hours, surviving = 0.0, age_hours, 1.0
        for to_hours, hazard in zip(self.hours[first:], self.hazards[first:], strict=True):
            area_hours += surviving * (to_hours - from_hours)
            from_hours, surviving = to_hours, math.exp(volatility * (hazard_so_far - hazard))
        prior_hours = (PRIOR_HOURS + from_hours) / (volatility * PRIOR_SHAPE - 1)
        return area_hours + surviving * prior_hours


def virtual_lifetimes(spans: Sequence[Span]) -> tuple[Lifetime, ...]:
    """Return how long each finished period of capacity in a zone lasted, oldest first.

    A period counts as preempted if the zone was next seen without capacity.
    """
    available, unavailable = Seen.AVAILABLE, Seen.UNAVAILABLE
    lives = [
        (end.first_hours - start.first_hours, end.seen is unavailable)
        for start, end in pairwise(spans)
        if start.seen is available
    ]
    return tuple(lives)


def virtual_age_hours(spans: Sequence[Span], now_hours: float) -> float:
    """Return how long the zone has had capacity without a break, or 0 if it has none now."""
    if spans and spans[-1].seen is Seen.AVAILABLE:
        return max(0.0, now_hours - spans[-1].first_hours)
    return 0.0


def nelson_aalen(lifetimes: Sequence[Lifetime]) -> Survival:
    """Fit a survival curve to lifetimes with the Nelson-Aalen estimator.

    SciPy has no such estimator. The tests derive one from `stats.ecdf`, but that is too slow
    for a decision over many zones.
    """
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
    """Return the highest ratio of seen to expected preemptions in any recent window, at least 1."""
    survival, windows = _fit(lifetimes)
    expected_of_current = survival.cumulative_hazard(age_hours) if age_hours else 0.0
    worst = 1.0
    for preemptions, expected in windows:
        expected += expected_of_current
        if preemptions > worst * expected:
            worst = max(worst, preemptions / max(expected, LEAST_EXPECTED_PREEMPTIONS))
    return worst


def expected_lifetime_hours(situation: Situation, zone: Zone) -> float:
    """Return the remaining life of a spot machine in the zone, as the paper predicts it.

    The prediction depends on the age of the zone's capacity, and is shorter during a burst of
    preemptions.
    """
    spans = situation.history.get(zone, ())[-RECENT_SPANS:]
    return _remaining_hours(virtual_lifetimes(spans), virtual_age_hours(spans, situation.now_hours))


@lru_cache(maxsize=512)
def _remaining_hours(lifetimes: tuple[Lifetime, ...], age_hours: float) -> float:
    """Return the expected remaining life. The cache serves zones that stay without capacity."""
    survival, _ = _fit(lifetimes)
    return survival.remaining_hours(age_hours, volatility_ratio(lifetimes, age_hours))


@lru_cache(maxsize=512)
def _fit(lifetimes: tuple[Lifetime, ...]) -> tuple[Survival, Sequence[tuple[int, float]]]:
    """Return the survival curve, and the seen and expected preemptions of each recent window.

    The windows are the last life, the last two lives, and so on. The result is cached because it
    changes only when a life ends.
    """
    survival = nelson_aalen(lifetimes)
    hazard_at = dict(zip(survival.hours, survival.hazards, strict=True))
    windows, preemptions, expected = [], 0, 0.0
    for lived_hours, was_preempted in reversed(lifetimes):
        preemptions += was_preempted
        expected += hazard_at[lived_hours]
        windows.append((preemptions, expected))
    return survival, windows
