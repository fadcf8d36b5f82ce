"""The one loop: observe, decide, act, record."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace

from airflow_skynomad.policy.model import Decision, Policy, Situation, Zone
from airflow_skynomad.policy.rules import reserve_hours
from airflow_skynomad.scheduler.act.orders import advise_saves
from airflow_skynomad.scheduler.decide.cached_policy import CachedPolicy
from airflow_skynomad.scheduler.decide.margins import announce_margins
from airflow_skynomad.scheduler.observe.boots import check_boots
from airflow_skynomad.scheduler.observe.limits import check_limits
from airflow_skynomad.scheduler.observe.stalls import may_be_last_stall
from airflow_skynomad.scheduler.parts import Parts
from airflow_skynomad.scheduler.state.journal import Journal, JournalUnreachable, Phase
from airflow_skynomad.scheduler.state.progress import note_length, progress
from airflow_skynomad.scheduler.state.timeline import Sample

STEPS_PER_SWEEP = 10
MOVING_POLL_SECONDS = 5.0

OnStep = Callable[[Journal], Awaitable[None]]
BeforeStep = Callable[[], Awaitable[None]]


class Loop:
    def __init__(self, parts: Parts, policy: Policy) -> None:
        self._parts, self._state, self._journal = parts, parts.state, parts.state.journal
        self._policy, self._cached_policy = policy, CachedPolicy(policy)
        self._steps = 0
        self._journal.timeline.speedup = parts.state.timing.speedup

    async def until_done(self, on_step: OnStep | None, before_step: BeforeStep | None) -> None:
        try:
            while True:
                try:
                    await self._step()
                except JournalUnreachable as error:
                    # Nothing may be done that cannot be recorded. The machine works on meanwhile.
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

    async def _step(self) -> None:
        await self._observe()
        if self._may_decide():
            seen = await self._act(*await self._decide())
            # Probes go after the launch, or they could take the quota that it needs.
            if await self._probe(seen):
                await self._act(*await self._decide())
        await self._record()

    # Observe

    async def _observe(self) -> None:
        parts = self._parts
        await parts.prices.refresh()
        await parts.launcher.resume()
        await self._observe_machines()
        await parts.history.exchange(self._zones(), at_once=self._journal.verdict is not None)

    async def _observe_machines(self) -> None:
        parts, journal, now = self._parts, self._journal, self._state.now
        for launch in journal.machines:
            if launch.phase is not Phase.ENDING:
                await parts.watcher.watch(launch)
        parts.capacity.leave_in_time()
        parts.prices.bill()
        await self._advance_launches()
        work = progress(journal)
        note_length(journal, work)
        if journal.rates:
            parts.notices.speeds(journal)
        parts.notices.progress(journal, work, now())
        sample = Sample(now(), work.done_seconds, work.saved_seconds)
        journal.timeline.sample(sample, journal.deadline.at - journal.started_at)

    # Decide

    def _may_decide(self) -> bool:
        """False once the job has ended, which a limit that is checked here can bring about."""
        parts, state, journal = self._parts, self._state, self._journal
        if journal.verdict or not (quotes := parts.prices.quotes):
            return False
        check_limits(state, parts.notices, quotes)
        if journal.failed_boots:
            check_boots(state, quotes, parts.eligibility.waiting_for_the_user(quotes))
        if journal.verdict or may_be_last_stall(journal):
            return False
        if journal.spare_seconds is None:
            announce_margins(state, parts.situations, parts.eligibility.shown(quotes))
        return True

    async def _decide(self) -> tuple[Decision, Situation]:
        parts, state, seen = self._parts, self._state, self._situation()
        overruled = parts.capacity.overrule(seen)
        decision, is_new = (overruled, True) if overruled else self._cached_policy.decide(seen)
        decision = parts.capacity.with_reservations(decision, seen)
        decision = await parts.eligibility.amended(decision, seen, parts.prices.quotes)
        self._journal.timeline.reserve_seconds = reserve_hours(seen.job) / state.span_hours(1.0)
        if is_new and (current := self._journal.current):
            advise_saves(state, current, seen)
        return decision, seen

    def _situation(self) -> Situation:
        parts = self._parts
        return parts.situations.situation(parts.eligibility.shown(parts.prices.quotes))

    # Act

    async def _act(self, decision: Decision, seen: Situation) -> Situation:
        """Returns how things stand afterwards."""
        parts, journal, requests = self._parts, self._journal, self._journal.requests
        if winner := await parts.flex_start.keep(parts.capacity.flex_start_offers(decision, seen)):
            decision = replace(decision, attempts=[winner])
        # One move at a time, unless the deadline is at stake.
        elif decision.safety_net or not (
            journal.current and journal.current.phase is Phase.STARTING
        ):
            winner = await parts.launcher.act(decision)
        if winner:
            journal.timeline.turn(self._state.now(), decision, winner, seen.offers)
            await self._advance_launches()
            await self._observe_machines()
        return self._situation() if winner or journal.requests > requests else seen

    async def _probe(self, seen: Situation) -> bool:
        """Whether the policy asked for any."""
        parts = self._parts
        if self._journal.verdict or parts.capacity.is_settled(seen):
            return False
        if not (zones := self._policy.probes(seen)):
            return False
        zones = await parts.eligibility.admitted_probes(zones)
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
        """A job's end is recorded only once no machine is left, so the sweep belongs here."""
        parts, journal = self._parts, self._journal
        await parts.queue.keep()
        if journal.verdict:
            await self._advance_launches()
            await parts.finisher.finish(journal.verdict)
        elif journal.doubt_until or self._steps % STEPS_PER_SWEEP == 0:
            await parts.stopper.sweep()
        self._steps += 1
        await self._state.save()
        if not journal.is_done:
            parts.log.tend()

    def _poll_seconds(self) -> float:
        # Money burns while one machine waits for another, so look more often then.
        is_moving = any(launch.phase is not Phase.RUNNING for launch in self._journal.machines)
        poll = self._state.spec.poll_seconds
        return min(poll, MOVING_POLL_SECONDS) if is_moving or self._parts.queue.is_moving else poll

    def _zones(self) -> Iterator[Zone]:
        return (quote.zone for quote in self._parts.prices.quotes)
