"""When to use a reservation or flex-start, and when to leave one.

These rules stand around whatever policy the job has, which is offered only spot and on-demand.
"""

from __future__ import annotations

import math
from dataclasses import replace

from airflow_skynomad.clouds.interface import QUEUE_SECONDS
from airflow_skynomad.policy.forecast.saving import unsaveable_hours
from airflow_skynomad.policy.model import (
    Capacity,
    Choice,
    Decision,
    Mode,
    Offer,
    Running,
    Situation,
)
from airflow_skynomad.policy.rules import (
    can_gamble,
    fallbacks,
    forced_decision,
    reserve_hours,
    slack_hours,
    unsaved_work_hours,
)
from airflow_skynomad.scheduler.decide.eligibility import Eligibility
from airflow_skynomad.scheduler.decide.situation import SituationBuilder
from airflow_skynomad.scheduler.observe.prices import Prices
from airflow_skynomad.scheduler.report.task_log import log
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import Ending

LEAST_GAIN_HOURS = 0.15
"""A move must save what the running machine costs in this time."""


class CapacityRules:
    def __init__(
        self,
        state: JobState,
        prices: Prices,
        eligibility: Eligibility,
        situations: SituationBuilder,
    ) -> None:
        self._state, self._prices = state, prices
        self._eligibility, self._situations = eligibility, situations

    def leave_in_time(self) -> None:
        """A reservation's end is a preemption that is known, so the job saves before it."""
        state, launch = self._state, self._state.journal.current
        if launch and launch.capacity and self._hours_left(launch.capacity) <= 0:
            log.info("Leaving %s, as %s is about to end", launch.zone.name, launch.capacity.label)
            state.stop(launch, Ending.LEFT)

    def overrule(self, seen: Situation) -> Decision | None:
        """For a job on a machine that the policy would misjudge. None leaves it to the policy."""
        running = seen.running
        if not (running and running.offer.mode is Mode.ON_DEMAND):
            return None
        own = running.offer
        if not (own.capacity or self._state.spec.machine_types):
            return None
        if not self._will_last(running, seen):
            # It guarantees no more than spot does.
            running = replace(running, offer=replace(own, mode=Mode.SPOT), is_safety_net=False)
        elif not own.capacity:
            return None
        if forced := forced_decision(replace(seen, running=running)):
            return forced
        is_cheapest = _price(own) <= min(map(_price, seen.offers))
        return Decision(reason="nothing is cheaper") if own.capacity and is_cheapest else None

    def is_settled(self, seen: Situation) -> bool:
        """On a reservation that lasts, no probe could tell the job anything of use."""
        if not ((running := seen.running) and (capacity := running.offer.capacity)):
            return False
        return not capacity.queues and self._will_last(running, seen)

    def with_reservations(self, decision: Decision, seen: Situation) -> Decision:
        """They go before the policy's own choices."""
        own, attempts = seen.running and seen.running.offer, decision.attempts
        if own and own.capacity and not decision.safety_net:
            # Never a pause, after which it would only take the same again.
            attempts = [c for c in attempts if c.offer and _price(c.offer) < _price(own)]
        elif not self._prices.other_quotes:
            return decision
        reserved = [o for o in self._offers(queues=False) if self._is_worth_it(o, decision, seen)]
        choices = [Choice(offer, "it is already paid for") for offer in reserved]
        last_resorts = [
            Choice(offer, "safety net, as nothing else launches")
            for offer in self._offers(queues=False, as_last_resort=True)
            if decision.safety_net and not own and offer not in reserved
            if offer.capacity and self._hours_left(offer.capacity) > seen.job.cold_start_hours
        ]
        return replace(decision, attempts=[*choices, *attempts, *last_resorts])

    def flex_start_offers(self, decision: Decision, seen: Situation) -> list[Offer]:
        """Those that the job would take at this moment, best first."""
        offers = [o for o in self._offers(queues=True) if self._is_worth_it(o, decision, seen)]
        if seen.running or not offers:
            return offers
        # An idle job keeps its place in the queue. It takes one if it would pay as much for
        # another machine now, or if the wait might otherwise end on on-demand.
        queue_hours = self._state.span_hours(QUEUE_SECONDS)
        is_short = slack_hours(seen) < reserve_hours(seen.job) + queue_hours
        if is_short or any(launch.is_queued for launch in self._state.journal.launches):
            return offers
        tried = [_price(choice.offer) for choice in decision.attempts if choice.offer]
        most = max([min(map(_price, seen.offers)), *tried])
        return [offer for offer in offers if _price(offer) <= most]

    def _offers(self, *, queues: bool, as_last_resort: bool = False) -> list[Offer]:
        quotes = [
            q for q in self._prices.other_quotes if q.capacity and q.capacity.queues is queues
        ]
        usable = quotes and self._eligibility.usable(quotes, as_last_resort=as_last_resort)
        offers = map(self._situations.offer, usable)
        return sorted(offers, key=lambda offer: (_price(offer), offer.egress_usd))

    def _is_worth_it(self, offer: Offer, decision: Decision, seen: Situation) -> bool:
        assert offer.capacity
        job, running = seen.job, seen.running
        if not can_gamble(seen):  # Then only in the place of the safety net's first choice.
            first = next((c.offer for c in decision.attempts if c.offer), None)
            if not (
                decision.safety_net
                and first
                and self._is_dependable(offer, seen, job.cold_start_hours)
            ):
                return False
            hours = job.recovery_hours + job.cold_start_hours + _longest_hours(seen) / offer.speed
            return offer.speed >= first.speed or seen.now_hours + hours <= job.deadline_hours
        hours = self._hours_left(offer.capacity) - job.cold_start_hours
        left_hours = job.work_hours - seen.progress_hours
        work_hours = min(left_hours, hours * offer.speed)
        if running:
            other, least_usd = running.offer, LEAST_GAIN_HOURS * running.offer.usd_per_hour
            least_usd += _price(other) * (job.cold_start_hours + unsaveable_hours(seen))
        else:  # Flex-start competes with what the job would fall back on.
            on_demand = fallbacks(seen)[:1] if offer.capacity.queues else []
            if offer.capacity.queues and not on_demand:
                return True
            other, least_usd = min(on_demand or seen.offers, key=_price), 0.0
        if work_hours < left_hours:  # It must come back.
            least_usd += other.usd_per_hour * job.cold_start_hours + offer.egress_usd
        saved_usd = (_price(other) - _price(offer)) * work_hours + other.egress_usd
        return (
            hours > 0
            and saved_usd - offer.egress_usd - offer.usd_per_hour * job.cold_start_hours > least_usd
        )

    def _will_last(self, running: Running, seen: Situation) -> bool:
        """It is not preempted, so what it has done counts whether or not it is saved."""
        seen = replace(seen, saved_hours=seen.progress_hours)
        return self._is_dependable(running.offer, seen, running.cold_start_left_hours)

    def _is_dependable(self, offer: Offer, seen: Situation, cold_start_hours: float) -> bool:
        """Whether it is sure to see the job to its end."""
        needed_hours = cold_start_hours + _longest_hours(seen) / offer.speed
        lasts = not offer.capacity or needed_hours <= self._hours_left(offer.capacity)
        return lasts and self._prices.is_speed_known(offer)

    def _hours_left(self, capacity: Capacity) -> float:
        """Until the job must begin to save, for it to have left by the end."""
        if capacity.until is None:
            return math.inf
        state, timing = self._state, self._state.timing
        leaving = 2 * timing.patience_seconds + timing.call_seconds + state.spec.poll_seconds
        return state.span_hours(capacity.until - leaving - state.now())


def _price(offer: Offer) -> float:
    """Of an hour of work."""
    return offer.usd_per_hour / offer.speed


def _longest_hours(seen: Situation) -> float:
    return unsaved_work_hours(seen) + seen.job.overrun_hours
