"""The safety net keeps the deadline by moving the job to on-demand while there is still time.

A spot machine can be lost at any moment. So every step asks: if that happened now, could an
on-demand machine still finish in time from the newest checkpoint? Unsaved work does not count,
since it would be lost too. Four terms answer the question:

- The *fallback* is the cheapest on-demand offer that is fast enough for the deadline.
- *Slack* is the time to the deadline, less the time that the fallback needs for the remaining work.
- The *reserve* is the time that it takes to notice a loss and start another machine.
- *Room* is slack less the reserve. Waiting, cold starts and unsaved work all use it up.

For example, a job with 10 h to its deadline and 7 h of work after its checkpoint has 3 h of slack.
With a reserve of 0.5 h, it has 2.5 h of room.

While the room covers another cold start, the policy is free to choose. Below that, an idle job
launches the fallback, and a running job stays where it is. If the room runs out on a machine that
may be lost, the job moves to the fallback.
"""

from __future__ import annotations

from collections.abc import Callable

from airflow_skynomad.policy.model import (
    Choice,
    Decision,
    Job,
    Mode,
    Offer,
    Running,
    Situation,
    Zone,
)

LEAST_GAIN_HOURS = 0.15
"""The least that a move must save, in hours of the running machine's price."""

# A machine that is launched at the last allowed moment ends its cold start with exactly no room. A
# rounding error must not then trigger the safety net.
_ROUNDING_HOURS = 1e-6

IsHome = Callable[[Zone], bool]
"""A function that says whether a policy prefers to keep the job in a zone."""


def spot_offers(situation: Situation) -> list[Offer]:
    """Return the spot offers, in the order listed."""
    return [offer for offer in situation.offers if offer.mode is Mode.SPOT]


def unsaved_work_hours(situation: Situation) -> float:
    """Return the expected hours of work that remain after the newest checkpoint."""
    return max(0.0, situation.job.work_hours - situation.saved_hours)


def longest_work_hours(situation: Situation) -> float:
    """Return the work that remains after the newest checkpoint, plus the allowed overrun."""
    return unsaved_work_hours(situation) + situation.job.overrun_hours


def fallback_cost_usd(offer: Offer, situation: Situation) -> float:
    """Return the price of finishing on `offer`, from the newest checkpoint."""
    hours = unsaved_work_hours(situation) / offer.speed + situation.job.cold_start_hours
    return offer.usd_per_hour * hours + offer.egress_usd


def fallbacks(
    situation: Situation, mode: Mode = Mode.ON_DEMAND, is_home: IsHome | None = None
) -> list[Offer]:
    """Return the offers of one mode, sorted by the cost of finishing the job on them.

    Offers that are too slow for the deadline come last. Among the rest, those in the zones for
    which `is_home` is true come first.
    """
    restart_hours = situation.job.cold_start_hours + situation.job.recovery_hours

    def rank(offer: Offer) -> tuple[float, bool, float]:
        late_hours = max(0.0, restart_hours - slack_at(offer.speed, situation))
        is_abroad = is_home is not None and not is_home(offer.zone)
        return late_hours, is_abroad, fallback_cost_usd(offer, situation)

    return sorted((o for o in situation.offers if o.mode is mode), key=rank)


def fallback_speed(situation: Situation) -> float:
    """Return the speed of the machine that the safety net would launch."""
    speeds = {offer.speed for offer in situation.offers}
    if len(speeds) == 1:  # This shortcut covers the usual case, which comes up at every step.
        return speeds.pop()
    return (fallbacks(situation) or fallbacks(situation, Mode.SPOT))[0].speed


def slack_at(speed: float, situation: Situation) -> float:
    """Return the hours to spare if a machine of this speed resumed from the checkpoint now."""
    hours_left = situation.job.deadline_hours - situation.now_hours
    return hours_left - longest_work_hours(situation) / speed


def slack_hours(situation: Situation) -> float:
    """Return the hours to spare if the on-demand fallback resumed from the checkpoint now."""
    return slack_at(fallback_speed(situation), situation)


def reserve_hours(job: Job) -> float:
    """Return the time that it takes to notice a lost machine and start again on another."""
    return job.step_hours + job.recovery_hours + job.shortage_hours + job.cold_start_hours


def room_hours(situation: Situation) -> float:
    """Return the time that a running job can still lose before the safety net moves it.

    That is the slack less the reserve. For a job with no machine, see `launch_room_hours`.
    """
    return slack_hours(situation) - reserve_hours(situation.job)


def launch_room_hours(situation: Situation) -> float:
    """Return the time to spare if a machine were launched now and lost before any work."""
    return room_hours(situation) - situation.job.cold_start_hours - situation.job.shared_hours


def has_room_to_launch(situation: Situation) -> bool:
    """Return whether the job can wait, or spend a cold start on a machine that it may lose."""
    return launch_room_hours(situation) >= 0


def is_dependable(offer: Offer, work_hours: float, from_hours: float) -> bool:
    """Return whether a machine that starts `work_hours` of work at `from_hours` is sure to finish.

    It must be on-demand, have a known speed, and not be taken back by the cloud before then.
    """
    lasts = from_hours + work_hours / offer.speed <= offer.leave_by_hours
    return offer.mode is Mode.ON_DEMAND and offer.is_speed_known and lasts


def is_on_dependable_machine(situation: Situation) -> bool:
    """Return whether the running machine is sure to finish the job, so no work can be lost."""
    if (running := situation.running) is None:
        return False
    job, ready_hours = situation.job, situation.now_hours + running.cold_start_left_hours
    work_hours = max(0.0, job.work_hours - situation.progress_hours) + job.overrun_hours
    return is_dependable(running.offer, work_hours, ready_hours)


def forced_decision(situation: Situation) -> Decision | None:
    """Return what the deadline dictates, or None while a policy is free to choose."""
    return deadline_decision(situation)


def deadline_decision(
    situation: Situation, is_home: IsHome | None = None, *, keeps_machine: bool = True
) -> Decision | None:
    """Return what the deadline dictates, or None while a policy is free to choose.

    The safety net tries the zones for which `is_home` is true first. With `keeps_machine` false,
    the job may leave a machine that the safety net launched, once it has time to spare again.
    """
    running = situation.running
    if situation.progress_hours >= situation.job.work_hours:
        done = "the work is done"
        return Decision([Choice(None, done)] if running else [], done)
    if running and running.is_safety_net and keeps_machine and not _is_stopgap(situation, running):
        return Decision(reason="the safety net's machine runs to the end", safety_net=True)
    if has_room_to_launch(situation):
        return None
    if running is None:
        spot = [o for o in fallbacks(situation, Mode.SPOT) if is_home is None or is_home(o.zone)]
        return _safety_net(situation, fallbacks(situation, is_home=is_home) + spot)
    if moves := _forced_moves(situation, running, is_home):
        return _safety_net(situation, moves)
    return Decision(reason="the deadline leaves no time for a move")


def _is_stopgap(situation: Situation, running: Running) -> bool:
    """Return whether the machine is on-demand, but may end too soon or has an unknown speed."""
    return running.offer.mode is Mode.ON_DEMAND and not is_on_dependable_machine(situation)


def _forced_moves(situation: Situation, running: Running, is_home: IsHome | None) -> list[Offer]:
    """Return the offers to which the deadline forces a running job to move. Usually none."""
    job = situation.job
    if room_hours(situation) >= -_ROUNDING_HOURS:
        return []
    if not is_on_dependable_machine(situation):
        # The cheapest fallback may be out of time while a faster one is not.
        fastest = max([offer.speed for offer in fallbacks(situation)], default=0.0)
        if fastest and slack_at(fastest, situation) >= reserve_hours(job) - _ROUNDING_HOURS:
            return []
        # A job that has outrun every estimate has no guarantee. It keeps its machine if a move
        # would redo more work than is thought to be left.
        unsaved_hours = situation.progress_hours - situation.saved_hours
        if job.has_outlived and unsaved_hours > job.work_hours - situation.progress_hours:
            return []
        return fallbacks(situation, is_home=is_home)

    # On-demand is not preempted. Leave it only if it is too slow and another would end sooner.
    def finish_hours(offer: Offer) -> float:
        work_hours = longest_work_hours(situation) / offer.speed
        return situation.now_hours + job.recovery_hours + job.cold_start_hours + work_hours

    work_hours = job.work_hours + job.overrun_hours - situation.progress_hours
    own_finish_hours = situation.now_hours + running.cold_start_left_hours
    own_finish_hours += work_hours / running.offer.speed
    if own_finish_hours <= job.deadline_hours + _ROUNDING_HOURS:
        return []
    return [
        offer
        for offer in fallbacks(situation, is_home=is_home)
        if offer.speed > running.offer.speed and finish_hours(offer) < own_finish_hours
    ]


def _safety_net(situation: Situation, offers: list[Offer]) -> Decision:
    is_late = situation.now_hours >= situation.job.deadline_hours
    cause = "the deadline has passed" if is_late else "the deadline leaves no time to spare"

    def reason(offer: Offer) -> str:
        if offer.mode is Mode.SPOT:
            return f"safety net, as {cause} and no on-demand machine is to be had"
        cost_usd = fallback_cost_usd(offer, situation)
        return f"safety net, as {cause}; about ${cost_usd:.2f} to finish"

    return Decision(
        [Choice(offer, reason(offer)) for offer in offers],
        f"{cause}, but no machine could be launched",
        safety_net=True,
    )
