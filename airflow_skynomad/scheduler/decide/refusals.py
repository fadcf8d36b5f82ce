"""What each offer was last refused for, and when to ask again. Forgetting costs one more call."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from airflow_skynomad.clouds.interface import Cause, Quote, Refused
from airflow_skynomad.policy.history import Seen
from airflow_skynomad.policy.model import Mode, Offer, Pool, Region
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import Launch, zone_key

# In units of the cloud's `retry_seconds`. None stands for an error that we cannot sort.
_REST = {
    Cause.NO_CAPACITY: 1.0,
    Cause.THROTTLED: 0.0,
    Cause.QUOTA: 5.0,
    Cause.QUOTA_TOO_LOW: 5.0,
    Cause.CREDENTIALS: 2.0,
    Cause.INVALID: 5.0,
    Cause.NOT_OFFERED: 100.0,
    None: 1.0,
}
_LASTING = (Cause.INVALID, Cause.NOT_OFFERED, Cause.QUOTA_TOO_LOW)
NEEDS_THE_USER = (Cause.CREDENTIALS, *_LASTING)
THROTTLED_REST = 0.5
"""In the same units, how long a job passes over a throttled region that it cannot wait for."""
THROTTLED_PATIENCE = 5.0
"""In the same units, the longest that a job waits for a region that keeps throttling it."""
SLOW_SECONDS = 3.0
"""Refusals that are quicker than this can be heard one after another."""


def pool_of(each: Quote | Launch) -> Pool:
    return each.zone, each.mode, each.capacity.name if each.capacity else ""


@dataclass(frozen=True, slots=True)
class Refusal:
    cause: Cause | None
    message: str
    at: float
    until: float
    was_slow: bool
    """It had no capacity, and was long in saying so."""


class Refusals:
    def __init__(self, state: JobState, notices: Notices) -> None:
        self._state, self._notices = state, notices
        self._probed_at: dict[Region, float] = {}
        self._throttled: dict[Region, tuple[float, float]] = {}
        """The first and the last time of each region's unbroken run of throttled launches."""
        self.last: dict[Pool, Refusal] = {}
        self.lasting_count = 0
        """How many so far have shown an offer not to be worth waiting for."""

    def add(self, pool: Pool, error: Exception, asked_at: float) -> None:
        state, now, (zone, mode, name) = self._state, self._state.now(), pool
        cause = error.cause if isinstance(error, Refused) else None
        rest = _REST[cause] * state.timing.retry_seconds
        if cause is Cause.NO_CAPACITY and mode is Mode.SPOT and not name:
            state.see(zone, Seen.UNAVAILABLE, now)
        else:
            self._notices.trouble(f"launch {name or mode.label} in {zone.name}", error)
        is_fallback = mode is Mode.ON_DEMAND and not name
        if is_fallback and cause in (Cause.NO_CAPACITY, Cause.NOT_OFFERED):
            state.journal.sold_out_at[zone_key(zone)] = now
        is_urgent = is_fallback and cause is not Cause.QUOTA_TOO_LOW
        if is_urgent or (cause is Cause.QUOTA and self._quota_is_ours(zone.region)):
            rest = min(rest, state.timing.retry_seconds / 3)
        self.lasting_count += cause in _LASTING
        since, last_at = self._throttled.pop(zone.region, (asked_at, asked_at))
        if cause is Cause.THROTTLED:
            is_unbroken = asked_at - last_at <= state.timing.retry_seconds + state.spec.poll_seconds
            self._throttled[zone.region] = since if is_unbroken else asked_at, now
        was_slow = cause is Cause.NO_CAPACITY and now - asked_at >= SLOW_SECONDS
        self.last[pool] = Refusal(cause, str(error), now, now + rest, was_slow)

    def probed(self, pool: Pool) -> None:
        """A machine was to be had, and is being given back at once."""
        zone, mode, _ = pool
        self._probed_at[zone.region] = self._state.now()
        self._forget(pool)
        if mode is Mode.SPOT:
            self._state.see(zone, Seen.AVAILABLE, self._state.now())

    def launched(self, pool: Pool) -> None:
        """Keep only the refusals that still make us wait, or tell how to ask again."""
        now = self._state.now()
        self._forget(pool)
        self.last = {key: r for key, r in self.last.items() if r.until > now or r.was_slow}

    def was_slow(self, offer: Offer) -> bool:
        refusal = self.last.get(offer.pool)
        return refusal is not None and refusal.was_slow

    def is_throttled(self, offer: Offer) -> bool:
        refusal = self.last.get(offer.pool)
        return refusal is not None and refusal.cause is Cause.THROTTLED

    def is_worth_waiting_for(self, region: Region, room_seconds: float) -> bool:
        """Return whether to ask a throttled region again before trying any dearer offer.

        The job spends at most half of its room on that: the wait must stay below what is left.
        """
        state, now = self._state, self._state.now()
        since, _ = self._throttled.get(region, (now, now))
        waited = now - since + state.spec.poll_seconds + state.timing.call_seconds
        return waited < min(room_seconds, THROTTLED_PATIENCE * state.timing.retry_seconds)

    def pass_over(self, offers: Iterable[Offer], throttled: Offer) -> None:
        """Rest the spot offers that share the rate limit of the one that was throttled.

        On-demand is not rested, because the safety net may need it at the next step.
        """
        until = self._state.now() + THROTTLED_REST * self._state.timing.retry_seconds
        refusal = replace(self.last[throttled.pool], until=until)
        self.last |= {o.pool: refusal for o in (throttled, *offers) if o.mode is Mode.SPOT}

    def is_for_quota(self, offer: Offer) -> bool:
        refusal = self.last.get(offer.pool)
        return refusal is not None and refusal.cause is Cause.QUOTA and not offer.capacity

    def barred(self) -> set[Pool]:
        """The offers that are not worth waiting for."""
        if not self.lasting_count:
            return set()
        now = self._state.now()
        return {pool for pool, r in self.last.items() if r.cause in _LASTING and r.until > now}

    def _forget(self, pool: Pool) -> None:
        self.last.pop(pool, None)
        self._throttled.pop(pool[0].region, None)
        if pool[1:] == (Mode.ON_DEMAND, ""):
            self._state.journal.sold_out_at.pop(zone_key(pool[0]), None)

    def _quota_is_ours(self, region: Region) -> bool:
        """Our own machine, or one that has just ended, may be what holds the quota."""
        state = self._state
        ended_at = [past.ended_at for past in state.journal.past[-3:] if past.zone.region == region]
        latest = max([self._probed_at.get(region, -math.inf), *ended_at])
        in_use = sum(launch.region == region for launch in state.journal.launches) > 1
        return in_use or state.now() - latest < state.timing.retry_seconds
