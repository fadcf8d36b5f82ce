"""The default policy decides here whether to launch, wait, move or pause.

It follows the paper's utility model, with predicted lifetimes and prices as the inputs. The
package's docstring explains the idea.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from airflow_skynomad.policy.forecast.limit import affordable
from airflow_skynomad.policy.forecast.outlook import NEW_OUTAGE_HOURS, Forecasts
from airflow_skynomad.policy.forecast.prospects import (
    Prospect,
    Work,
    last_hour_price,
    prospect,
    slack_premium,
)
from airflow_skynomad.policy.forecast.saving import room_to_save_hours
from airflow_skynomad.policy.guarded import GuardedPolicy
from airflow_skynomad.policy.history import Seen
from airflow_skynomad.policy.model import Choice, Decision, Mode, Offer, Running, Situation
from airflow_skynomad.policy.rules import (
    LEAST_GAIN_HOURS,
    fallbacks,
    launch_room_hours,
    spot_offers,
)
from airflow_skynomad.policy.saves import (
    expected_interval_hours,
    first_save_hours,
    free_to_leave_hours,
    leaving_loss_hours,
)

OUTAGE_HOURS_PER_HOUR_DOWN = 0.15
"""How many more hours we expect a zone to lack spot capacity, for each hour that it has so far."""
WASTED_LAUNCH_WEIGHT = 0.45
"""The weight of the money that a launch wastes if a cheaper zone soon has capacity again."""
LEAST_PAUSE_GAIN_RESTARTS = 4.5
"""The least that a pause must save, as a multiple of the cost of the restart after it.

With less, the job would keep stopping and starting.
"""
REPEAT_EGRESS_CHANCE = 0.7
"""The chance that a preemption undoes a move, so that the job pays its egress again."""
NEAR_CHEAPEST_FACTOR = 1.125
"""An offer counts as nearly the cheapest if its price is at most this multiple of the lowest."""
NEAR_CHEAPEST_WAIT_HOURS = 1.0
"""The longest that an idle job passes over a nearly cheapest offer to wait for a cheaper one.

It waits only for a zone that also had capacity within this time.
"""
DECISION_CACHE_HOURS = 0.16
"""How long a decision may be reused while only the time and the job's progress change."""


class Forecast(GuardedPolicy):
    """This is the default policy, which runs the job where work is expected to cost the least.

    It sends no probes, because a launch that fails costs nothing and tells as much.
    """

    # The job may turn out shorter than estimated, and can then go back to spot.
    keeps_safety_net_machine = False

    def choose(self, situation: Situation) -> Decision:
        running, stands_hours = situation.running, DECISION_CACHE_HOURS
        if running and _is_cheapest_spot(running, situation):
            return Decision(reason="nothing is cheaper", stands_hours=stands_hours)
        if running and (free_hours := free_to_leave_hours(situation.job, running)) < 0:
            return Decision(reason="a move waits for the next save", stands_hours=stands_hours)
        spot = spot_offers(situation)
        allowed = affordable(situation, spot)
        if running:
            choices = _Valuation(situation, allowed).moves(running)
            stands_hours = min(stands_hours, free_hours)
            return Decision(choices, "no move would pay for itself", stands_hours=stands_hours)
        if spot and not allowed:
            return _at_the_limit(situation)
        choices = _Valuation(situation, allowed).launches()
        return Decision(
            choices,
            "every offer costs too much now, and cheaper spot should come in time",
            stands_hours=stands_hours,
        )


def _at_the_limit(situation: Situation) -> Decision:
    """Return the decision for a job that may risk no more on spot: on-demand, if there is any."""
    reason = "another loss on spot could take the bill past its limit"
    choices = [Choice(offer, reason) for offer in fallbacks(situation)]
    choices += [
        Choice(offer, "no on-demand machine is to be had")
        for offer in fallbacks(situation, Mode.SPOT)
    ]
    return Decision(choices, reason, stands_hours=DECISION_CACHE_HOURS)


def _is_cheapest_spot(running: Running, situation: Situation) -> bool:
    own = running.offer
    best = min([offer.usd_per_hour / offer.speed for offer in situation.offers])
    return own.mode is Mode.SPOT and own.usd_per_hour / own.speed <= best


def _free_hours(situation: Situation, typical_hours: float) -> float:
    """Return the time that the job can afford to spend on waiting."""
    job = situation.job
    free_hours = launch_room_hours(situation) - job.uncovered_hours + job.step_hours
    unspent_hours = free_hours - room_to_save_hours(situation, typical_hours)
    # Keep a floor. If slack were priced as if none were left, the job would never spend any, not
    # even to leave on-demand.
    return max(1e-6, job.step_hours, unspent_hours, min(free_hours, 2 * job.cold_start_hours))


class _Valuation:
    """This class prices every offer in one situation, and ranks the launches and moves."""

    def __init__(self, situation: Situation, spot: Sequence[Offer]) -> None:
        self.situation, self.job = situation, situation.job
        self.cold_hours = self.job.cold_start_hours
        self.work_hours = self.job.work_hours - situation.progress_hours
        self.forecasts = Forecasts(situation)
        self.free_hours = _free_hours(situation, self.forecasts.typical_hours)
        self.work = Work(self.job, self.work_hours, first_save_hours(situation))
        self.spot = [prospect(offer, self.forecasts.outlook(offer), self.work) for offer in spot]
        # On-demand is priced without a cold start, since a job that falls back pays that anyway.
        self.on_demand = [
            prospect(offer, None, self.work, 0.0)
            for offer in situation.offers
            if offer.mode is Mode.ON_DEMAND
        ]
        self.spot.sort(key=_price)
        self.on_demand.sort(key=_price)
        self.cheapest = min([*self.spot[:1], *self.on_demand[:1]], key=_price)
        # Waiting is unsafe if no on-demand machine can make up for it later, or if the window has
        # no time for the job to overrun.
        self.may_wait = bool(self.on_demand) and not self.job.uncovered_hours
        self.value = self._value()
        """The value of work, the paper's V: the dollars that an hour of work now saves later."""
        self.slack_usd = (self.value - _price(self.cheapest)) * self.cheapest.offer.speed
        """The value of an hour of slack, in dollars: what the cheapest offer would gain in it."""

    def _value(self) -> float:
        """Return what an hour of work is expected to cost if the job leaves it for later."""
        if not self.on_demand:
            return _price(self.spot[-1])
        on_demand_usd = _price(self.on_demand[0])
        price, shortage = last_hour_price(
            self.spot, on_demand_usd, self.work_hours, self.free_hours
        )
        saving = shortage * (on_demand_usd - _price(self.cheapest))
        restarts = self.work_hours / self.forecasts.typical_hours
        # Besides a cold start, a preemption loses up to one save interval of work.
        interval_hours = expected_interval_hours(self.situation)
        lost_hours = min(interval_hours, self.work_hours, self.forecasts.typical_hours)
        price += slack_premium(saving, restarts, self.cold_hours + lost_hours, self.free_hours)
        # In case the forecast is too hopeful, a long wait raises the value towards the on-demand
        # price, so that the job in the end accepts every offer that is cheaper than that.
        idle_hours, cheapest_usd = self.situation.idle_hours, _price(self.cheapest)
        waited = idle_hours / (idle_hours + self.free_hours)
        return max(price, cheapest_usd + waited**2 * (on_demand_usd - cheapest_usd))

    def _with_time(self, each: Prospect) -> float:
        """Return the offer's price per hour of work, plus the value of the time that it takes."""
        return _price(each) + self.slack_usd * each.paid_hours / each.work_hours

    def launches(self) -> list[Choice]:
        """Return the offers on which an idle job should launch rather than wait, best first."""
        on_demand_usd = _price(self.on_demand[0]) if self.on_demand else math.inf

        def rank(each: Prospect) -> tuple[bool, float]:
            return _price(each) >= on_demand_usd, self._with_time(each)

        choices = []
        for each in sorted([*self.spot, *self.on_demand], key=rank):
            if not self.may_wait or self._beats_waiting(each):
                reason = _why_launch(each, self.value, on_demand_usd)
                choices.append(_choice(each, reason, self.value - _price(each)))
        return choices

    def _beats_waiting(self, each: Prospect) -> bool:
        """Return whether launching here now should cost less than waiting for a cheaper zone."""
        usd, cheapest_usd = _price(each), _price(self.cheapest)
        cheaper = [other for other in self.spot if _price(other) < usd]
        if usd <= NEAR_CHEAPEST_FACTOR * cheapest_usd and not any(
            map(self._may_soon_return, cheaper)
        ):
            return True
        outages = [other.outlook.down_for_hours for other in cheaper if other.outlook]
        youngest = min((age for age in outages if age is not None), default=math.inf)
        useful_hours = min(
            each.work_hours, NEW_OUTAGE_HOURS + OUTAGE_HOURS_PER_HOUR_DOWN * youngest
        )
        switch_usd = self.value * self.cold_hours + REPEAT_EGRESS_CHANCE * each.offer.egress_usd
        regret_usd = WASTED_LAUNCH_WEIGHT * min(switch_usd, (usd - cheapest_usd) * each.work_hours)
        return (self.value - usd) * useful_hours >= regret_usd - 1e-9

    def _may_soon_return(self, each: Prospect) -> bool:
        gone_hours = self.situation.now_hours - self._last_seen_hours(each)
        return max(gone_hours, self.situation.idle_hours) < NEAR_CHEAPEST_WAIT_HOURS

    def _last_seen_hours(self, each: Prospect) -> float:
        """Return when the offer's zone was last seen to have capacity."""
        spans = reversed(self.situation.history.get(each.offer.zone, ()))
        return next((span.last_hours for span in spans if span.seen is Seen.AVAILABLE), -math.inf)

    def moves(self, running: Running) -> list[Choice]:
        """Return the moves, or the pause, that should save a running job money, best first."""
        own, restart_usd = running.offer, self.value * self.cold_hours
        outlook = self.forecasts.outlook(own) if own.mode is Mode.SPOT else None
        cold_hours = running.cold_start_left_hours if outlook else 0.0
        staying = prospect(own, outlook, self.work, cold_hours, running)
        staying_usd = self._with_time(staying)
        leaving_usd = self.value * leaving_loss_hours(self.situation)
        choices = []
        for each in self.spot:
            if (each.offer.zone, each.offer.mode) == (own.zone, own.mode):
                continue
            preemption_usd = restart_usd + REPEAT_EGRESS_CHANCE * each.offer.egress_usd
            saved_usd = (staying_usd - self._with_time(each)) * each.work_hours
            gain_usd = saved_usd - leaving_usd - each.risk * preemption_usd
            if gain_usd > LEAST_GAIN_HOURS * own.usd_per_hour:
                reason = f"should save ${gain_usd:.2f}"
                # Across speeds, much of the gain is time and not money, so quote prices instead.
                if each.offer.speed != own.speed:
                    reason = f"${_price(each):.2f} per hour of work, against ${_price(staying):.2f}"
                choices.append(_choice(each, reason, gain_usd / each.paid_hours))
        choices += self._cheaper_on_demand(own, leaving_usd)
        choices.sort(key=lambda choice: -(choice.utility or 0.0))
        later_usd = max(self.value, NEAR_CHEAPEST_FACTOR * _price(self.cheapest))
        pause_usd = own.usd_per_hour / own.speed - later_usd
        pause_usd *= min(self.work_hours, self.free_hours)
        pays = self.may_wait and pause_usd > LEAST_PAUSE_GAIN_RESTARTS * restart_usd + leaving_usd
        # Pause only for a cheaper zone that has been seen to have capacity at some time.
        cheaper = (each for each in self.spot if _price(each) < own.usd_per_work_hour)
        if pays and any(self._last_seen_hours(each) > -math.inf for each in cheaper):
            reason = (
                f"an hour of work costs ${own.usd_per_work_hour:.2f} here, and should cost "
                f"${self.value:.2f} if the job waits for cheaper spot to come back"
            )
            choices.append(Choice(None, reason, 0.0))
        return choices

    def _cheaper_on_demand(self, own: Offer, leaving_usd: float) -> list[Choice]:
        """Return the moves from an on-demand machine to a cheaper one that would save money.

        The job may have taken a dear machine because the cheapest was sold out.
        """
        job, choices = self.job, list[Choice]()
        hours = (job.least_work_hours or job.work_hours) - self.situation.progress_hours
        if own.mode is Mode.SPOT or hours <= 0:
            return choices
        for offer in (each.offer for each in self.on_demand if each.offer.speed >= own.speed):
            start_usd = max(self.value, offer.usd_per_hour) * self.cold_hours + offer.egress_usd
            saved_usd = (own.usd_per_work_hour - offer.usd_per_work_hour) * hours
            gain_usd = saved_usd - start_usd - leaving_usd
            if gain_usd > LEAST_GAIN_HOURS * own.usd_per_hour:
                choices.append(Choice(offer, f"should save ${gain_usd:.2f}", gain_usd / hours))
        return choices


def _price(each: Prospect) -> float:
    return each.usd_per_work_hour


def _why_launch(each: Prospect, waiting_usd: float, on_demand_usd: float) -> str:
    usd, offer = _price(each), each.offer
    reason = f"an hour of work should cost ${usd:.2f} here"
    if offer.free_hours and usd < offer.usd_per_work_hour:
        reason += ", as an early preemption is not billed"
    elif offer.mode is Mode.SPOT:
        reason += " with restarts and egress"
    # Above on-demand, the figure includes the value of slack and is no real price.
    if waiting_usd > on_demand_usd:
        return f"{reason}, and the deadline leaves little time to wait"
    if round(waiting_usd, 2) > round(usd, 2):
        return f"{reason}, and ${waiting_usd:.2f} if the job waited for another offer"
    return reason


def _choice(each: Prospect, reason: str, utility: float) -> Choice:
    return Choice(each.offer, reason, utility, each.paid_hours if each.outlook else None)
