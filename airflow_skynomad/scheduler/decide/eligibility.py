"""Which offers may be tried now. Nothing else weighs refusals, failed boots, quotas and buckets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from airflow_skynomad.clouds.interface import Cause, Quote
from airflow_skynomad.policy.model import Choice, Decision, Mode, Offer, Situation, Zone
from airflow_skynomad.scheduler.decide.refusals import (
    NEEDS_THE_USER,
    Pool,
    Refusal,
    Refusals,
    pool_of,
)
from airflow_skynomad.scheduler.observe.boots import faults_by_zone
from airflow_skynomad.scheduler.observe.buckets import BucketHealth
from airflow_skynomad.scheduler.sharing.quota.queue import QuotaQueue
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import Launch

GPU_FAULTS_PER_RESERVATION = 2
"""It may hand out the same broken host each time."""


class Eligibility:
    def __init__(
        self, state: JobState, refusals: Refusals, queue: QuotaQueue, buckets: BucketHealth
    ) -> None:
        self._state, self._refusals, self._queue, self._buckets = state, refusals, queue, buckets

    def shown(self, quotes: Sequence[Quote]) -> Sequence[Quote]:
        """Those for the policy, which would otherwise wait for a cheap one that cannot work.

        Never none. A zone whose machines broke rests, unless the deadline has no other.
        """
        journal, barred = self._state.journal, self._refusals.barred()
        if journal.spec.machine_types:  # The guarantee rests on on-demand, so never on a guess.
            sure = [quote for quote in quotes if quote.is_speed_known or quote.mode is Mode.SPOT]
            quotes = sure if any(quote.mode is Mode.ON_DEMAND for quote in sure) else quotes
        if not (journal.boot_faults or barred):
            return quotes
        now, faults = self._state.now(), faults_by_zone(journal.boot_faults, quotes)
        if current := journal.current:
            faults.pop(current.zone, None)
        fit = [q for q in quotes if not (q.zone in faults and faults[q.zone].is_lasting)] or quotes
        allowed = [q for q in fit if pool_of(q) not in barred] or fit
        rested = [q for q in allowed if q.zone not in faults or faults[q.zone].rests_until <= now]
        if rested and not any(quote.mode is Mode.ON_DEMAND for quote in rested):
            return [q for q in allowed if q in rested or q.mode is Mode.ON_DEMAND]
        return rested or allowed

    def usable(self, quotes: Sequence[Quote], *, as_last_resort: bool = False) -> list[Quote]:
        """Of those with a `Capacity`. The job can do without any."""
        journal, now, barred = self._state.journal, self._state.now(), self._refusals.barred()
        faults, nodes = faults_by_zone(journal.boot_faults, quotes), journal.spec.num_nodes
        return [
            quote
            for quote in quotes
            if quote.capacity and (quote.capacity.free is None or quote.capacity.free >= nodes)
            if pool_of(quote) not in barred
            if as_last_resort
            or journal.gpu_faults.count(quote.capacity.name) < GPU_FAULTS_PER_RESERVATION
            if not (
                (fault := faults.get(quote.zone)) and (fault.is_lasting or fault.rests_until > now)
            )
        ]

    async def amended(
        self, decision: Decision, seen: Situation, quotes: Sequence[Quote]
    ) -> Decision:
        """The decision with its last resorts, or a pause if another task needs our machine more."""
        if decision.safety_net and decision.attempts:
            decision = self._with_last_resorts(decision, seen, quotes)
        return await self._queue.consider(seen, decision)

    async def can_resume(self) -> bool:
        """While the checkpoint is out of reach, a new machine could only wait, at full price."""
        journal = self._state.journal
        holders = [each.region for each in journal.launches if each.number == journal.publisher]
        holders = holders or [saved.region for saved in journal.resumable[:1]]
        return not holders or await self._buckets.can_reach(holders[0])

    async def may_launch(self, offer: Offer, is_safety_net: bool) -> bool:
        if self._is_resting(pool_of(offer)):
            self.passed_over(offer)
            return False
        if not await self._buckets.can_reach(offer.zone.region):
            return False
        if is_safety_net or offer.capacity:
            return True
        return not await self._queue.holds_back(offer.zone, offer.mode)

    async def admitted_probes(self, zones: Sequence[Zone]) -> list[Zone]:
        return [zone for zone in zones if await self._queue.admits_probe(zone)]

    def may_probe(self, zone: Zone) -> bool:
        current, pool = self._state.journal.current, (zone, Mode.SPOT, "")
        return not (current and pool_of(current) == pool) and not self._is_resting(pool)

    def was_slow(self, offer: Offer) -> bool:
        refusal = self._refusals.last.get(pool_of(offer))
        return refusal is not None and refusal.was_slow

    def passed_over(self, offer: Offer) -> None:
        """The job wanted it. If that failed for quota, it waits in the queue."""
        refusal = self._refusals.last.get(pool_of(offer))
        if refusal and refusal.cause is Cause.QUOTA and not offer.capacity:
            self._queue.join(offer.zone, offer.mode)

    def launched(self, launch: Launch) -> None:
        self._refusals.launched(pool_of(launch))
        self._queue.launched()

    @property
    def is_queued(self) -> bool:
        """For a quota, or for a flex-start machine."""
        return self._queue.is_waiting or any(
            each.is_queued for each in self._state.journal.launches
        )

    def waiting_for_the_user(self, quotes: Sequence[Quote]) -> set[Zone]:
        """The zones that have refused, and only for reasons that will not pass."""
        last = self._ordinary_refusals()
        passing = {pool[0] for pool, r in last.items() if r.cause not in NEEDS_THE_USER}
        return {pool[0] for pool in last} - passing - self._with_a_quota_untried(quotes)

    def hopeless(self, quotes: Sequence[Quote], other_quotes: Sequence[Quote]) -> str | None:
        """Why, if no zone will ever launch without the user's help."""
        state, last = self._state, self._refusals.last
        causes = {refusal.cause for refusal in last.values()}
        if state.now() > state.journal.deadline.at:
            stuck = not causes & {Cause.NO_CAPACITY, Cause.THROTTLED} and not self._queue.has_hope()
            stuck = stuck and len(state.journal.machines) == len(state.journal.launches)
        else:
            # Once a machine has launched, the settings were right and the trouble may pass.
            stuck = not state.journal.past and causes.issubset(NEEDS_THE_USER)
            stuck = stuck and not (self.is_queued or self._with_a_quota_untried(quotes))
            # A reservation that was not asked, because it is full, may come free.
            reserved = (q for q in other_quotes if q.capacity and not q.capacity.queues)
            stuck = stuck and all(pool_of(quote) in last for quote in reserved)
        if stuck and {pool[0] for pool in self._ordinary_refusals()} >= {q.zone for q in quotes}:
            return "\n".join(dict.fromkeys(refusal.message for refusal in last.values()))
        return None

    def _ordinary_refusals(self) -> dict[Pool, Refusal]:
        """That of a reservation or of flex-start says nothing of its zone."""
        return {pool: refusal for pool, refusal in self._refusals.last.items() if not pool[2]}

    def _is_resting(self, pool: Pool) -> bool:
        refusal = self._refusals.last.get(pool)
        if refusal is None or refusal.until <= (now := self._state.now()):
            return False
        is_quota = refusal.cause is Cause.QUOTA and not pool[2]
        return not is_quota or now < refusal.at + self._queue.rest_seconds(*pool[:2])

    def _with_a_quota_untried(self, quotes: Sequence[Quote]) -> set[Zone]:
        """Each mode has its own, so one that is too low says nothing of the other."""
        last = self._ordinary_refusals()
        short = {pool[0] for pool, r in last.items() if r.cause is Cause.QUOTA_TOO_LOW}
        return {q.zone for q in quotes if q.zone in short and pool_of(q) not in last}

    def _with_last_resorts(
        self, decision: Decision, seen: Situation, quotes: Sequence[Quote]
    ) -> Decision:
        """The safety net also tries the on-demand offers that were not shown, after all others."""
        faults = faults_by_zone(self._state.journal.boot_faults, quotes)
        has_on_demand = seen.running and seen.running.offer.mode is Mode.ON_DEMAND
        shown = {offer.zone for offer in seen.offers if offer.mode is Mode.ON_DEMAND}
        reason = "safety net, as no other zone has an on-demand machine"
        others = [
            Choice(Offer(q.zone, q.mode, q.usd_per_hour, speed=q.speed), reason)
            for q in quotes
            if q.mode is Mode.ON_DEMAND and q.zone not in shown
            if (
                not faults[q.zone].is_lasting
                if q.zone in faults
                else not (q.is_speed_known or has_on_demand)
            )
        ]
        tried = decision.attempts
        first = sum(c.offer is not None and c.offer.mode is Mode.ON_DEMAND for c in tried)
        return replace(decision, attempts=[*tried[:first], *others, *tried[first:]])
