"""The scheduling loop drives a job in steps. Each step observes, plans, acts and records."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Iterator

from airflow_skynomad.policy.model import Baseline, Choice, Policy, Situation, Zone
from airflow_skynomad.policy.planner.conditions import Conditions
from airflow_skynomad.policy.planner.plan import Plan, plan, zones_to_probe
from airflow_skynomad.policy.planner.view import narrow
from airflow_skynomad.policy.rules import fallbacks, reserve_hours
from airflow_skynomad.scheduler.act.orders import advise_saves
from airflow_skynomad.scheduler.decide.dead_ends import (
    waiting_for_the_user,
    why_no_launch_can_succeed,
)
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.observe.boots import check_boots
from airflow_skynomad.scheduler.observe.limits import check_limits
from airflow_skynomad.scheduler.observe.stalls import may_be_last_stall
from airflow_skynomad.scheduler.parts import Parts
from airflow_skynomad.scheduler.report.waiting import report_cluster_wait, report_waiting
from airflow_skynomad.scheduler.state.journal import Journal, JournalUnreachable
from airflow_skynomad.scheduler.state.launch import Phase
from airflow_skynomad.scheduler.state.progress import note_length, progress
from airflow_skynomad.scheduler.state.timeline import Sample

STEPS_PER_SWEEP = 10
MOVING_POLL_SECONDS = 5.0
CLUSTER_POLL_SECONDS = 120.0
"""A queued pod is polled at least this often, since it exits if it gets no orders in time."""

OnStep = Callable[[Journal], Awaitable[None]]
BeforeStep = Callable[[], Awaitable[None]]
WhyStop = Callable[[], str | None]


class Loop:
    """The loop drives one job to its end. The planner chooses where the job runs."""

    def __init__(self, parts: Parts, policy: Policy) -> None:
        self._parts, self._state, self._journal = parts, parts.state, parts.state.journal
        self._policy, self._steps = policy, 0
        self._last_plan: Plan | None = None
        self._journal.timeline.speedup = parts.state.timing.speedup

    async def until_done(
        self, on_step: OnStep | None, before_step: BeforeStep | None, why_stop: WhyStop | None
    ) -> None:
        """Run steps until the job is done. `api.drive` describes the callbacks."""
        try:
            while True:
                if why_stop and not self._journal.verdict and (reason := why_stop()):
                    self._state.conclude(Result.CANCELLED, reason, may_save=True)
                try:
                    await self._step()
                except JournalUnreachable as error:
                    # Take no action that cannot be recorded. The machine keeps working meanwhile.
                    self._parts.notices.trouble("write the journal", error)
                if on_step:
                    await on_step(self._journal)
                if self._journal.is_done:
                    return
                await asyncio.sleep(self._poll_seconds())
                if before_step:
                    await before_step()
        finally:
            self._parts.mover.abandon()
            self._parts.pruner.abandon()

    async def _step(self) -> None:
        parts = self._parts
        await parts.prices.refresh()
        await self._observe_machines()
        await parts.queued.observe()
        await parts.history.exchange(self._zones(), at_once=self._journal.verdict is not None)
        # First finish what earlier steps have journalled, which needs no new decision.
        await parts.launcher.resume()
        await self._advance_launches()
        self._record_progress()
        await parts.budget.top_up()
        if self._should_plan():
            seen = await self._plan_and_act()
            # Probes go after the launch, or they could take the quota that it needs.
            if await self._probe(seen):
                await self._plan_and_act()
        await self._record()

    # Observe

    async def _observe_machines(self) -> None:
        for launch in self._journal.machines:
            if launch.phase not in (Phase.REQUESTED, Phase.ENDING):
                await self._parts.watcher.watch(launch)
        self._parts.prices.bill()

    def _record_progress(self) -> None:
        parts, journal, now = self._parts, self._journal, self._state.now()
        work = progress(journal)
        note_length(journal, work)
        if journal.rates:
            parts.notices.speeds(journal)
        parts.notices.progress(journal, work, now)
        sample = Sample(now, work.done_seconds, work.saved_seconds)
        journal.timeline.sample(sample, journal.deadline.at - journal.started_at)

    def _should_plan(self) -> bool:
        """Check the job's limits, which can end it, and return whether to plan this step."""
        parts, state, journal = self._parts, self._state, self._journal
        if journal.verdict or not (quotes := parts.prices.usable_quotes):
            return False
        check_limits(state, parts.notices, quotes)
        if journal.failed_boots:
            check_boots(state, quotes, waiting_for_the_user(parts.refusals, quotes))
        return not (journal.verdict or may_be_last_stall(journal))

    def _facts(self) -> tuple[Situation, Conditions]:
        parts, work = self._parts, progress(self._journal)
        known = parts.conditions.conditions(work, parts.queued.turn_reason, parts.queued.waits_for)
        return parts.situations.situation(work), known

    # Plan

    async def _plan_and_act(self) -> Situation:
        """Make a plan and carry it out. Return the situation afterwards."""
        (situation, known), requests = self._facts(), self._journal.requests
        made = plan(situation, self._policy, known, self._last_plan)
        self._note(made)
        # Quotas and failed buckets take calls to read, so only those that matter are read.
        if (more := await self._parts.conditions.refine(made, known)) is not known:
            made = plan(situation, self._policy, known := more, made)
        self._last_plan = made
        report_cluster_wait(self._state, self._parts.notices, made, self._parts.queued.waits_for)
        if await self._act(made):
            await self._advance_launches()
            await self._observe_machines()
            await self._advance_launches()
            self._record_progress()
        else:
            self._wait(made, known)
            if self._journal.requests == requests:
                return made.situation
        return narrow(*self._facts(), made.view).situation

    def _note(self, made: Plan) -> None:
        state, journal, hour = self._state, self._journal, self._state.span_hours(1.0)
        journal.timeline.reserve_seconds = reserve_hours(made.situation.job) / hour
        if journal.spare_seconds is None:
            seconds = (hours / hour for hours in made.view.margins)
            journal.spare_seconds, journal.shared_seconds, journal.first_save_by_seconds = seconds
            self._parts.guarantees.announce(made.situation)
        if journal.baseline is None and (ranked := fallbacks(made.situation)):
            journal.baseline = Baseline(ranked[0].zone, ranked[0].egress_usd)
        self._parts.guarantees.watch(made)
        if made.save_every_hours is not None and journal.current:
            advise_saves(state, journal.current, made.save_every_hours)

    # Act

    async def _act(self, made: Plan) -> Choice | None:
        """Carry out a plan. Return the choice that changed where the job runs, or None."""
        parts = self._parts
        winner = await parts.queued.carry_out(made) or await parts.launcher.carry_out(made)
        if winner:
            self._journal.timeline.turn(self._state.now(), made, winner)
        return winner

    def _wait(self, made: Plan, known: Conditions) -> None:
        """Queue for the quotas that blocked a launch, or fail the job if none can succeed."""
        parts, state, journal = self._parts, self._state, self._journal
        if not known.can_resume:
            return
        for offer in filter(None, (choice.offer for choice in made.wanted)):
            if offer.pool in known.contested_pools or parts.refusals.is_for_quota(offer):
                parts.queue.join(offer.zone, offer.mode)
        if journal.current:
            return
        is_throttled = any(parts.refusals.is_throttled(c.offer) for c in made.attempts if c.offer)
        in_queue = journal.queued and (made.cluster_wait_hours or not journal.queued.is_on_cluster)
        if not (parts.queue.is_waiting or in_queue or is_throttled):
            report_waiting(state, parts.notices, made)
        if reasons := why_no_launch_can_succeed(state, parts.prices, parts.refusals, parts.queue):
            state.conclude(Result.FAILED, f"No machine can be launched.\n{reasons}")

    async def _probe(self, seen: Situation) -> bool:
        """Probe the zones that the policy asks for, and return whether it asked for any."""
        parts = self._parts
        if self._journal.verdict or not (zones := zones_to_probe(seen, self._policy)):
            return False
        zones = [zone for zone in zones if await parts.queue.admits_probe(zone)]
        await parts.prober.probe(await parts.history.claim_probes(zones))
        await parts.history.exchange(self._zones(), at_once=True)
        return True

    async def _advance_launches(self) -> None:
        """Bring the machines into line with the phases that the journal has for them."""
        parts = self._parts
        for launch in list(self._journal.launches):
            if launch.phase is Phase.ENDING:
                await parts.stopper.close(launch)
                continue
            if launch.phase is Phase.STARTING:
                await parts.mover.advance(launch)
            with parts.notices.tolerating(f"send orders to {launch.zone.name}"):
                await parts.orders.send_orders(launch)
        if not self._journal.current:
            parts.mover.abandon()

    # Record

    async def _record(self) -> None:
        """Write the journal, after ending orphaned machines or finishing a job that has ended."""
        parts, journal = self._parts, self._journal
        parts.notices.restored(journal)
        await parts.queue.keep()
        if journal.verdict:
            await self._advance_launches()
            await parts.pruner.finish()
            await parts.finisher.finish(journal.verdict)
        elif journal.doubt_until or self._steps % STEPS_PER_SWEEP == 0:
            await parts.stopper.sweep()
        self._steps += 1
        await self._state.save()
        if not journal.is_done:
            parts.log.tend()
            parts.pruner.tend()

    def _poll_seconds(self) -> float:
        # A machine is billed while it waits for another, so poll faster during a move.
        is_moving = any(launch.phase is not Phase.RUNNING for launch in self._journal.machines)
        poll, queued = self._state.spec.poll_seconds, self._journal.queued
        if queued and queued.is_on_cluster:
            poll, is_moving = (
                min(poll, CLUSTER_POLL_SECONDS),
                is_moving or not self._parts.queued.waits_for,
            )
        return min(poll, MOVING_POLL_SECONDS) if is_moving or self._parts.queue.is_moving else poll

    def _zones(self) -> Iterator[Zone]:
        return (quote.zone for quote in self._parts.prices.quotes)
