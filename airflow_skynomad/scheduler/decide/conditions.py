"""This module gathers what refusals, failed boots, buckets and queues say about each offer."""

from __future__ import annotations

from dataclasses import replace

from airflow_skynomad.clouds.interface import QUEUE_SECONDS, Cause
from airflow_skynomad.policy.model import Pool, Region
from airflow_skynomad.policy.planner.conditions import Conditions, Faults, Margins
from airflow_skynomad.policy.planner.plan import Plan
from airflow_skynomad.scheduler.decide.refusals import Refusals, pool_of
from airflow_skynomad.scheduler.observe.boots import faults_by_zone
from airflow_skynomad.scheduler.observe.buckets import BucketHealth
from airflow_skynomad.scheduler.observe.prices import Prices
from airflow_skynomad.scheduler.sharing.quota.queue import QuotaQueue
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import zone_key
from airflow_skynomad.scheduler.state.launch import Ending, Phase
from airflow_skynomad.scheduler.state.progress import Progress

GPU_FAULTS_PER_RESERVATION = 2
"""A reservation is avoided after this many GPU faults, since it may reuse one broken host."""
_NO_FAULTS = Faults()


class ConditionsBuilder:
    """This builds the planner's `Conditions`, without changing the job's state."""

    def __init__(
        self,
        state: JobState,
        prices: Prices,
        refusals: Refusals,
        queue: QuotaQueue,
        buckets: BucketHealth,
    ) -> None:
        self._state, self._prices, self._refusals = state, prices, refusals
        self._queue, self._buckets = queue, buckets

    def conditions(
        self, work: Progress, turn_reason: str | None = None, waits_for: str | None = None
    ) -> Conditions:
        """Return the conditions that are known without a call to a cloud."""
        state, journal, hour = self._state, self._state.journal, self._state.span_hours(1.0)
        current, queued = journal.current, journal.queued
        known = Conditions(
            self._faults(),
            self.blocked_pools(),
            can_resume=self._can_resume(),
            is_moving=current.phase is Phase.STARTING if current else self._is_saving_to_pause(),
            queued_pool=pool_of(queued) if queued else None,
            turn_reason=turn_reason,
            is_queue_blocked=bool(waits_for),
            cluster_stay_hours=journal.cluster_use.stay_seconds * hour,
            evictions=journal.evictions,
            queue_hours=QUEUE_SECONDS * hour,
            error_hours=work.error_seconds * hour,
            sellout_hours=state.timing.sellout_seconds * hour,
        )
        if journal.spare_seconds is not None:
            seconds = journal.spare_seconds, journal.shared_seconds, journal.first_save_by_seconds
            known.margins = Margins(*[each * hour for each in seconds])
        if freeing := self._freeing_pools():
            ended_at = [past.ended_at for past in journal.past[-1:]]
            known.freeing_pools = freeing
            known.idle_hours = (state.now() - max([journal.started_at, *ended_at])) * hour
        if journal.sold_out_at:
            known.sold_out_ages_hours = {
                quote.zone: (state.now() - at) * hour
                for quote in self._prices.quotes
                if (at := journal.sold_out_at.get(zone_key(quote.zone))) is not None
            }
        return known

    async def refine(self, draft: Plan, known: Conditions) -> Conditions:
        """Return the conditions after checking the quota queues and buckets that `draft` uses."""
        queue, blocked, can_resume = self._queue, known.blocked_pools, known.can_resume
        queue.begin_step(draft.situation, is_pressed=draft.is_pressed)
        if self._buckets.unreachable and (draft.wanted or draft.queue_for):
            await self._retry_buckets(draft)
            blocked, can_resume = self.blocked_pools(), self._can_resume()
        contested = {
            offer.pool
            for choice in (() if draft.is_safety_net else draft.wanted)
            if (offer := choice.offer) and not offer.capacity and offer.pool not in blocked
            if await queue.is_contested(offer.zone, offer.mode)
        }
        reason = await queue.give_way_reason()
        is_same = (blocked, can_resume) == (known.blocked_pools, known.can_resume)
        if is_same and not (contested or reason):
            return known
        return replace(
            known,
            blocked_pools=blocked,
            can_resume=can_resume,
            contested_pools=contested,
            give_way_reason=reason,
        )

    def blocked_pools(self) -> set[Pool]:
        """Return the zones and modes that refused lately, or whose bucket is unreachable."""
        blocked = self.resting_pools()
        if unreachable := self._buckets.unreachable:
            quotes = [*self._prices.quotes, *self._prices.other_quotes]
            blocked |= {pool_of(quote) for quote in quotes if quote.zone.region in unreachable}
        return blocked

    def resting_pools(self) -> set[Pool]:
        """Return the zones and modes that refused a launch too recently to be asked again."""
        now, rest_seconds = self._state.now(), self._queue.rest_seconds
        return {
            pool
            for pool, refusal in self._refusals.last.items()
            if now < refusal.until
            # The first in the queue for a quota asks again sooner.
            if refusal.cause is not Cause.QUOTA
            or pool[2]
            or now < refusal.at + rest_seconds(*pool[:2])
        }

    async def _retry_buckets(self, draft: Plan) -> None:
        """Check the failed buckets that a plan needs, stopping at the first offer that may work."""
        if (holder := self._checkpoint_region()) and not await self._buckets.can_reach(holder):
            return
        asked: set[Region] = set()
        for offer in filter(None, [draft.queue_for, *(choice.offer for choice in draft.wanted)]):
            if (region := offer.zone.region) not in asked:
                asked.add(region)
                await self._buckets.can_reach(region)
            is_promising = offer.pool not in self._refusals.last and offer is not draft.queue_for
            if is_promising and region not in self._buckets.unreachable:
                return

    def _is_saving_to_pause(self) -> bool:
        """Return whether the job is saving before a pause, so that its work is not yet lost."""
        journal = self._state.journal
        return bool(journal.saving.on_stop) and any(
            each.phase is Phase.STOPPING and each.ending is Ending.LEFT for each in journal.launches
        )

    def _can_resume(self) -> bool:
        unreachable = self._buckets.unreachable
        return not unreachable or self._checkpoint_region() not in unreachable

    def _checkpoint_region(self) -> Region | None:
        journal = self._state.journal
        holders = [each.region for each in journal.launches if each.number == journal.publisher]
        return next(iter(holders or [saved.region for saved in journal.resumable]), None)

    def _freeing_pools(self) -> set[Pool]:
        nodes = self._state.spec.num_nodes
        return {
            pool_of(quote)
            for quote in self._prices.other_quotes
            if (each := quote.capacity) and each.free is not None
            if each.free < nodes <= each.free + each.freeing
        }

    def _faults(self) -> Faults:
        journal, barred, others = (
            self._state.journal,
            self._refusals.barred(),
            self._prices.other_quotes,
        )
        if not (journal.boot_faults or barred or others):
            return _NO_FAULTS
        now, nodes = self._state.now(), journal.spec.num_nodes
        faults = faults_by_zone(journal.boot_faults, [*self._prices.quotes, *others])
        full = {
            pool_of(quote)
            for quote in others
            if quote.capacity and quote.capacity.free is not None and quote.capacity.free < nodes
        }
        names = journal.gpu_faults
        return Faults(
            {zone for zone, fault in faults.items() if fault.is_lasting},
            {zone for zone, fault in faults.items() if fault.rests_until > now},
            barred | (full - self._freeing_pools()),
            {name for name in names if names.count(name) >= GPU_FAULTS_PER_RESERVATION},
        )
