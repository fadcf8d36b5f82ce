"""Decides what the job does in one step. Nothing else decides, or overrules this.

`plan` hides the offers that cannot work, and reserves the margins. If the deadline then leaves no
choice, the safety net decides. Otherwise the policy does, among the offers that have time to reach
a save. Reservations that save money go ahead of either's choices, and an idle job may wait for its
cluster instead. Last, the offers that cannot be requested right now are left out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from airflow_skynomad.policy import rules
from airflow_skynomad.policy.forecast.saving import save_interval_hours
from airflow_skynomad.policy.guarded import GuardedPolicy
from airflow_skynomad.policy.model import (
    CLUSTER,
    Capacity,
    Choice,
    Decision,
    Mode,
    Offer,
    Policy,
    Situation,
    Zone,
)
from airflow_skynomad.policy.planner import cluster
from airflow_skynomad.policy.planner.answers import Answer, ask
from airflow_skynomad.policy.planner.capacity import worth_queueing_for, worth_taking
from airflow_skynomad.policy.planner.conditions import Conditions
from airflow_skynomad.policy.planner.offers import Menu
from airflow_skynomad.policy.planner.view import View, narrow
from airflow_skynomad.policy.saves import has_time_to_save, room_at_first_save_hours

MOST_EVICTIONS = 2
"""After the safety net has taken this many machines away, the job stays on on-demand. A job's own
progress reports can make its slack come and go."""
MOST_FREEING_HOURS = 0.5
"""The longest that a job waits for a place in a reservation, which others may keep taking first."""
LEAST_SAVE_HOURS = 1e-6
"""A save counts as at least this long, so that instant saves are not requested nonstop."""


@dataclass(slots=True)
class Plan:
    """A `Plan` says what to do now, and why.

    If no launch succeeds and there is no pause, the job stays as it is.
    """

    view: View
    reason: str
    """Why the job stays as it is, if it does. Each choice has a reason of its own."""
    wanted: Sequence[Choice] = ()
    """The machines that the job would rather have, best first."""
    attempts: Sequence[Choice] = ()
    """The choices in `wanted` that can be requested now."""
    ask_hours: float = math.inf
    """The total time that the attempts may take before the job needs a new plan."""
    pause: Choice | None = None
    """If this is set and every attempt is refused, the job ends its machine and waits."""
    queue_for: Offer | None = None
    """The offer to hold a queued request for. With None, any queued request is withdrawn."""
    cluster_wait_hours: float = 0.0
    """For how much longer the job means to wait for its cluster before it rents a machine."""
    is_safety_net: bool = False
    is_pressed: bool = False
    """Whether the job has no machine and no time to wait, so it may ask others for their quota."""
    is_deadline_ignored: bool = False
    """Whether the safety net is due and a user's own policy is ignoring it."""
    save_every_hours: float | None = None
    """How often to ask a job that follows requests to save. None leaves that as it is."""
    answer: Answer | None = None
    """The policy's answer, which the next plan uses again if it still stands."""

    @property
    def situation(self) -> Situation:
        return self.view.situation


def plan(
    situation: Situation, policy: Policy, known: Conditions | None = None, last: Plan | None = None
) -> Plan:
    """Return what the job should do now.

    `situation` must have every offer and the full overrun allowance, since this narrows both.
    """
    known = known or Conditions(error_hours=situation.job.overrun_hours)
    view = narrow(situation, known, last.view if last else None)
    seen, menu, last_answer = view.situation, view.menu, last.answer if last else None
    forced = _forced(seen, policy, known.evictions) if menu.can_rent else None
    decision, answer = _decide(view, policy, forced, last_answer)
    made = Plan(view, decision.reason, is_safety_net=decision.safety_net, answer=answer)
    made.is_deadline_ignored = bool(forced and _on_demand(forced) and not _on_demand(decision))
    if seen.running is None and decision.safety_net:
        # The shortage margin exists to be spent waiting, so no other task pauses until it is gone.
        made.is_pressed = rules.launch_room_hours(seen) + seen.job.shortage_hours < 0
    is_new = answer is None or answer is not last_answer
    if seen.running and seen.job.save_hours is not None and is_new:
        save_hours = max(LEAST_SAVE_HOURS, seen.job.save_hours)
        made.save_every_hours = save_interval_hours(seen, save_hours)

    made.queue_for = _queue_to_hold(menu.queues, decision, seen, known)
    if reason := _reason_to_leave(seen, known):
        made.pause, made.is_safety_net = Choice(None, reason), False
    elif known.turn_reason and made.queue_for and made.queue_for.pool == known.queued_pool:
        made.wanted = [Choice(made.queue_for, known.turn_reason)]
        made.attempts = made.wanted if known.can_resume else ()
    elif decision.safety_net or not known.is_moving:  # Otherwise it makes one move at a time.
        made.wanted, pause = _rank(decision, seen, menu)
        if awaited := _place_to_wait_for(made, known):
            made.wanted = ()
            made.reason = f"a place in {awaited.label} is about to come free"
        elif seen.running is None and menu.queues:
            _wait_for_cluster(made, decision, known)
        if known.can_resume:  # Without its checkpoint, a new machine could only wait and be billed.
            made.attempts = [c for c in made.wanted if _can_ask(c, known, decision.safety_net)]
            made.pause = pause
        if made.attempts and not decision.safety_net:
            made.ask_hours = _ask_hours(seen, made.attempts)
    return made


def _forced(seen: Situation, policy: Policy, evictions: int = 0) -> Decision | None:
    if not isinstance(policy, GuardedPolicy):
        return rules.forced_decision(seen)
    keeps = policy.keeps_safety_net_machine or evictions >= MOST_EVICTIONS
    return rules.deadline_decision(seen, partial(policy.is_home, seen), keeps_machine=keeps)


def _decide(
    view: View, policy: Policy, forced: Decision | None, last: Answer | None
) -> tuple[Decision, Answer | None]:
    """Return the safety net's decision or the policy's, with the policy's answer if it gave one."""
    seen = view.situation
    own = seen.running.offer if seen.running else None
    # A policy knows nothing of reservations or guessed speeds, and trusts any on-demand machine.
    is_foreign = own and (own.capacity or (own.mode is Mode.ON_DEMAND and not own.is_speed_known))
    if not view.menu.can_rent:
        return Decision(reason="the job has only its cluster"), None
    if forced and (is_foreign or isinstance(policy, GuardedPolicy)):
        return forced, None
    if own and own.capacity and not any(_is_cheaper(offer, own) for offer in seen.offers):
        return Decision(reason="nothing is cheaper"), None
    if not isinstance(policy, GuardedPolicy):
        answer = ask(policy.decide, seen, None if forced else last)
        return answer.decision, answer
    timely = _with_timely_offers(seen, view.menu)
    if own is None and timely is not seen and not rules.spot_offers(timely):
        reason = "no spot machine could reach a save in the time that is left"
        ranked = rules.fallbacks(seen, is_home=partial(policy.is_home, seen))
        return Decision([Choice(offer, reason) for offer in ranked], reason), None
    answer = ask(policy.choose, timely, last)
    return answer.decision, answer


def _with_timely_offers(seen: Situation, menu: Menu) -> Situation:
    """Leave out the spot offers that the safety net would take away before their first save."""
    too_slow = [speed for speed in menu.spot_speeds if not has_time_to_save(seen, speed)]
    if not too_slow or not rules.fallbacks(seen):  # Without on-demand, nothing is taken away.
        return seen
    offers = [o for o in seen.offers if o.mode is Mode.ON_DEMAND or o.speed not in too_slow]
    return replace(seen, offers=offers)


def _reason_to_leave(seen: Situation, known: Conditions) -> str | None:
    """Return why the job must give up its machine even with no other to go to, or else None."""
    if seen.running is None:
        return None
    own = seen.running.offer
    if own.capacity and own.leave_by_hours <= seen.now_hours:
        return f"{own.capacity.label} is about to end"
    return known.give_way_reason


def _rank(decision: Decision, seen: Situation, menu: Menu) -> tuple[list[Choice], Choice | None]:
    """Return every launch that is worth trying, best first, and the pause that follows them."""
    own, chosen = seen.running.offer if seen.running else None, list(decision.attempts)
    if own and own.capacity and not decision.safety_net:
        # It never pauses, since it would then only take the same machine again.
        chosen = [choice for choice in chosen if choice.offer and _is_cheaper(choice.offer, own)]
    reserved = worth_taking(menu.reservations, decision, seen)
    if decision.safety_net and chosen:
        chosen = _with_last_resorts(chosen, reserved, seen, menu)
    ranked = [Choice(offer, "it is already paid for") for offer in reserved] + chosen
    for index, choice in enumerate(ranked):
        if choice.offer is None:
            return ranked[:index], choice if own else None
        if own and choice.offer.pool == own.pool:
            return ranked[:index], None
    return ranked, None


def _with_last_resorts(
    chosen: list[Choice], reserved: list[Offer], seen: Situation, menu: Menu
) -> list[Choice]:
    """Return the choices plus those that only the safety net tries, with on-demand before spot."""
    own = seen.running.offer if seen.running else None
    has_on_demand = own and own.mode is Mode.ON_DEMAND and not own.capacity
    backups = [
        Choice(offer, "safety net, as no other zone has an on-demand machine")
        for offer in menu.backups
        if offer.is_speed_known or not has_on_demand
    ]
    stopgaps = [
        Choice(offer, "safety net, as nothing else launches")
        for offer in (*menu.reservations, *menu.broken_reservations)
        if own is None and offer not in reserved
        if offer.leave_by_hours > seen.now_hours + seen.job.cold_start_hours
    ]
    first = sum(c.offer is not None and c.offer.mode is Mode.ON_DEMAND for c in chosen)
    return [*chosen[:first], *backups, *chosen[first:], *stopgaps]


def _place_to_wait_for(made: Plan, known: Conditions) -> Capacity | None:
    """Return a reservation that an idle job should wait for instead of renting, or else None.

    The job spends at most half of its spare time on that: the wait must stay below what is left.
    """
    seen = made.situation
    if not known.freeing_pools or seen.running or made.is_safety_net:
        return None
    reserved = [choice for choice in made.wanted if choice.offer and choice.offer.capacity]
    if any(_can_ask(choice, known, is_safety_net=False) for choice in reserved):
        return None
    if known.idle_hours >= min(MOST_FREEING_HOURS, rules.launch_room_hours(seen)):
        return None
    offers = (choice.offer for choice in reserved if choice.offer)
    return next((offer.capacity for offer in offers if offer.pool in known.freeing_pools), None)


def _can_ask(choice: Choice, known: Conditions, is_safety_net: bool) -> bool:
    """Return whether a choice can be requested now. The safety net skips the queue for a quota."""
    assert choice.offer
    pool = choice.offer.pool
    if pool in known.blocked_pools or pool in known.freeing_pools:
        return False
    return is_safety_net or pool not in known.contested_pools


def _ask_hours(seen: Situation, attempts: Sequence[Choice]) -> float:
    """Return how long refused launches may take before any attempt would come too late."""
    speeds = {c.offer.speed for c in attempts if c.offer and c.offer.mode is Mode.SPOT}
    hours = [room_at_first_save_hours(seen, speed) for speed in speeds]
    return max(0.0, min([rules.launch_room_hours(seen), *hours]))


def _queue_to_hold(
    queues: Sequence[Offer], decision: Decision, seen: Situation, known: Conditions
) -> Offer | None:
    """Return the queue that the job should stay in or join, or None if none is worth it."""

    def is_worth_it(offer: Offer) -> bool:
        if offer.capacity == CLUSTER:
            return cluster.is_worth_a_place(offer, decision, seen, known)
        return bool(worth_queueing_for([offer], decision, seen, known))

    if known.queued_pool:
        queues = [offer for offer in queues if offer.pool == known.queued_pool]
    else:
        queues = [offer for offer in queues if offer.pool not in known.blocked_pools]
    return next(filter(is_worth_it, queues), None)


def _wait_for_cluster(made: Plan, decision: Decision, known: Conditions) -> None:
    """If an idle job should wait for its cluster, drop the dearer rented machines from its plan."""
    queue, seen = made.queue_for, made.situation
    if queue is None:  # A cluster that has just dropped a request will soon be asked again.
        known = replace(known, is_queue_blocked=True, blocked_pools=frozenset())
        queue = _queue_to_hold(made.view.menu.queues, decision, seen, known)
    if queue is None or queue.capacity != CLUSTER:
        return
    if not made.view.menu.can_rent:
        made.cluster_wait_hours = math.inf
    elif rules.fallbacks(seen):
        made.cluster_wait_hours = max(0.0, cluster.wait_hours(queue, seen, known))
    if made.cluster_wait_hours:
        made.reason = f"the job queues for the cluster {queue.zone.name} again shortly"
        made.wanted = [c for c in made.wanted if c.offer and not _is_cheaper(queue, c.offer)]


def zones_to_probe(seen: Situation, policy: Policy) -> Sequence[Zone]:
    """Return the zones to probe now, given the situation as the policy is shown it.

    No probe is of use where there is no choice to make, as on a cluster or a lasting reservation.
    """
    capacity = seen.running.offer.capacity if seen.running else None
    if capacity == CLUSTER or seen.offers[0].capacity:
        return []
    if capacity and not capacity.queues and rules.is_on_dependable_machine(seen):
        return []
    zones = policy.probes(seen)
    return [] if zones and isinstance(policy, GuardedPolicy) and _forced(seen, policy) else zones


def _on_demand(decision: Decision) -> bool:
    return any(c.offer and c.offer.mode is Mode.ON_DEMAND for c in decision.attempts)


def _is_cheaper(offer: Offer, other: Offer) -> bool:
    return offer.usd_per_work_hour < other.usd_per_work_hour
