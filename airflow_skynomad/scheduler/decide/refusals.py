"""This module remembers why each offer was last refused, and when to ask for it again.

None of this is journalled, since forgetting a refusal only costs one more call.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from airflow_skynomad.clouds.interface import Cause, Quote, Refused
from airflow_skynomad.policy.history import Seen
from airflow_skynomad.policy.model import Mode, Offer, Pool, Region
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import zone_key
from airflow_skynomad.scheduler.state.launch import Launch

# How many `retry_seconds` to wait after each cause. None stands for an unknown error.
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
THROTTLED_SKIP_RETRIES = 0.5
"""A job that cannot wait for a throttled region skips it for this many `retry_seconds`."""
THROTTLED_WAIT_RETRIES = 5.0
"""A job waits for a region that keeps throttling it for at most this many `retry_seconds`."""
SLOW_SECONDS = 3.0
"""Offers that took at least this long to refuse are next tried in parallel."""


def pool_of(each: Quote | Launch) -> Pool:
    return each.zone, each.mode, each.capacity.name if each.capacity else ""


@dataclass(frozen=True, slots=True)
class Refusal:
    """A refusal records why a launch was refused, and until when not to ask again."""

    cause: Cause | None
    message: str
    at: float
    until: float
    was_slow: bool
    """The cloud had no capacity, and took a long time to say so."""


class Refusals:
    """This holds the latest refusal of each pool (a zone, a mode and any reservation)."""

    def __init__(self, state: JobState, notices: Notices) -> None:
        self._state, self._notices = state, notices
        self._probed_at: dict[Region, float] = {}
        self._throttled: dict[Region, tuple[float, float]] = {}
        """These are the first and last times of each region's current run of throttled launches."""
        self.last: dict[Pool, Refusal] = {}
        self.lasting_count = 0
        """This counts the refusals so far whose cause will not pass by itself."""

    def add(self, pool: Pool, error: Exception, asked_at: float) -> None:
        """Record a refused request, and work out when its zone and mode may be asked again."""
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
        if is_urgent or (cause is Cause.QUOTA and self._may_hold_quota(zone.region)):
            rest = min(rest, state.timing.retry_seconds / 3)
        self.lasting_count += cause in _LASTING
        since, last_at = self._throttled.pop(zone.region, (asked_at, asked_at))
        if cause is Cause.THROTTLED:
            is_unbroken = asked_at - last_at <= state.timing.retry_seconds + state.spec.poll_seconds
            self._throttled[zone.region] = since if is_unbroken else asked_at, now
        was_slow = cause is Cause.NO_CAPACITY and now - asked_at >= SLOW_SECONDS
        self.last[pool] = Refusal(cause, str(error), now, now + rest, was_slow)

    def probed(self, pool: Pool) -> None:
        """Record that a zone had capacity for a probe or a spare machine, which ends at once."""
        zone, mode, _ = pool
        self._probed_at[zone.region] = self._state.now()
        self._forget(pool)
        if mode is Mode.SPOT:
            self._state.see(zone, Seen.AVAILABLE, self._state.now())

    def launched(self, pool: Pool) -> None:
        """Record a successful launch, and forget the refusals that no longer matter."""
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

        The job spends at most half of its spare time on that: the wait must stay below
        `room_seconds`.
        """
        state, now = self._state, self._state.now()
        since, _ = self._throttled.get(region, (now, now))
        waited = now - since + state.spec.poll_seconds + state.timing.call_seconds
        return waited < min(room_seconds, THROTTLED_WAIT_RETRIES * state.timing.retry_seconds)

    def pass_over(self, offers: Iterable[Offer], throttled: Offer) -> None:
        """Skip, for a while, the spot offers that share the throttled offer's rate limit.

        On-demand is not skipped, because the safety net may need it at the next step.
        """
        until = self._state.now() + THROTTLED_SKIP_RETRIES * self._state.timing.retry_seconds
        refusal = replace(self.last[throttled.pool], until=until)
        self.last |= {o.pool: refusal for o in (throttled, *offers) if o.mode is Mode.SPOT}

    def is_for_quota(self, offer: Offer) -> bool:
        refusal = self.last.get(offer.pool)
        return refusal is not None and refusal.cause is Cause.QUOTA and not offer.capacity

    def barred(self) -> set[Pool]:
        """Return the zones and modes refused lately for a cause that only the user can fix."""
        if not self.lasting_count:
            return set()
        now = self._state.now()
        return {pool for pool, r in self.last.items() if r.cause in _LASTING and r.until > now}

    def _forget(self, pool: Pool) -> None:
        self.last.pop(pool, None)
        self._throttled.pop(pool[0].region, None)
        if pool[1:] == (Mode.ON_DEMAND, ""):
            self._state.journal.sold_out_at.pop(zone_key(pool[0]), None)

    def _may_hold_quota(self, region: Region) -> bool:
        """Return whether one of the job's own current or recent machines may hold the quota."""
        state = self._state
        ended_at = [past.ended_at for past in state.journal.past[-3:] if past.zone.region == region]
        latest = max([self._probed_at.get(region, -math.inf), *ended_at])
        in_use = sum(launch.region == region for launch in state.journal.launches) > 1
        return in_use or state.now() - latest < state.timing.retry_seconds
