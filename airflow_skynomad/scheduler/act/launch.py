"""This module carries out a plan's launches. Each is journalled before it is sent."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Sequence

from airflow_skynomad.agent.protocol import Boot
from airflow_skynomad.clouds.interface import QUEUE_SECONDS, Refused, Request
from airflow_skynomad.clouds.zones import machines_for_zone, terminate_launch
from airflow_skynomad.policy.history import Seen
from airflow_skynomad.policy.model import Choice, Mode, Offer
from airflow_skynomad.policy.planner.plan import Plan
from airflow_skynomad.scheduler.act.orders import hard_limit
from airflow_skynomad.scheduler.act.rounds import next_round
from airflow_skynomad.scheduler.decide.refusals import Refusals, pool_of
from airflow_skynomad.scheduler.observe.prices import Prices
from airflow_skynomad.scheduler.report import task_log
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.sharing.quota.queue import QuotaQueue
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.launch import Ending, Launch, Phase
from airflow_skynomad.scheduler.state.ledger import Meter
from airflow_skynomad.scheduler.state.speeds import UNCOUNTED
from airflow_skynomad.scheduler.world import Channel, Fleet

SEND_TRIES = 3
_Attempt = tuple[Offer, Choice]


class Launcher:
    """The launcher sends launch requests, and records their outcome in the journal."""

    def __init__(
        self,
        state: JobState,
        fleet: Fleet,
        channel: Channel,
        prices: Prices,
        queue: QuotaQueue,
        refusals: Refusals,
        notices: Notices,
    ) -> None:
        self._state, self._fleet, self._channel, self._prices = state, fleet, channel, prices
        self._queue, self._refusals, self._notices = queue, refusals, notices

    async def carry_out(self, plan: Plan) -> Choice | None:
        """Try the plan's launches in order, then its pause. Return what took effect, or None."""
        state, refusals, current = self._state, self._refusals, self._state.journal.current
        waiting = [(choice.offer, choice) for choice in plan.attempts if choice.offer]
        # The safety net's reserve includes one launch, so that much time may always be spent.
        seconds = max(plan.ask_hours / state.span_hours(1.0), state.timing.call_seconds / 2)
        until, lasting, surprises = state.now() + seconds, refusals.lasting_count, 0
        while waiting and state.now() <= until:
            count = next_round(waiting, refusals.was_slow, surprises and surprises + 1)
            attempts, waiting = waiting[:count], waiting[count:]
            # Each slow refusal that was not expected lets one more offer go in the next round.
            hoped = [o for o, _ in attempts if plan.is_safety_net or not refusals.was_slow(o)]
            if winner := await self._launch(attempts, plan.is_safety_net):
                return winner
            surprises += sum(map(refusals.was_slow, hoped))
            for offer in [offer for offer, _ in attempts if refusals.is_throttled(offer)]:
                # Throttling says nothing about the market, so it is no reason to pay more.
                region, room_seconds = offer.zone.region, until - state.now()
                if not plan.is_safety_net and refusals.is_worth_waiting_for(region, room_seconds):
                    return None
                waiting = self._other_regions_first(waiting, offer, plan.is_safety_net)
        # Do not pause for an offer that has just been refused for a lasting cause.
        is_stale = waiting or lasting != refusals.lasting_count
        if current and plan.pause and not is_stale:
            task_log.pausing(current, plan.pause)
            state.stop(current, Ending.LEFT)
            return plan.pause
        return None

    def _other_regions_first(
        self, waiting: Sequence[_Attempt], throttled: Offer, is_safety_net: bool
    ) -> list[_Attempt]:
        """Return the attempts left, without the throttled region. The safety net tries it last."""
        region = throttled.zone.region
        if is_safety_net:  # The safety net drops no offer, and tries all on-demand before spot.
            return sorted(
                waiting, key=lambda a: (a[0].mode is Mode.SPOT, a[0].zone.region == region)
            )
        self._refusals.pass_over([o for o, _ in waiting if o.zone.region == region], throttled)
        return [attempt for attempt in waiting if attempt[0].zone.region != region]

    async def resume(self) -> None:
        """Settle requests that were journalled but never answered, by sending them again."""
        open_ones = [each for each in self._state.journal.machines if each.phase is Phase.REQUESTED]
        for index, launch in enumerate(open_ones):
            await self._state.save()
            if await self.send(launch, in_doubt=True):
                self.accept(launch)
                await self._discard(open_ones[index + 1 :])
                return

    async def _launch(self, attempts: Sequence[_Attempt], is_safety_net: bool) -> Choice | None:
        """Send the attempts at once, keep the best launch, and return its choice or None."""
        launches = [self.enter(offer, is_safety_net) for offer, _ in attempts]
        await self._state.save()
        if len(launches) == 1:
            answers = [await self.send(launches[0])]
        else:
            answers = await asyncio.gather(*map(self.send, launches))
        if not any(answers):
            return None
        best, *extras = itertools.compress(launches, answers)
        offer, choice = attempts[answers.index(True)]
        task_log.launched(self._state.journal, offer, choice)
        self.accept(best)
        for launch in extras:
            self._state.journal.ledger.add_probe(launch.meter.usd_per_hour)
            self._refusals.probed(pool_of(launch))
        await self._discard(extras)
        return choice

    def enter(self, offer: Offer, is_safety_net: bool) -> Launch:
        """Add a launch for an offer to the journal, without saving or sending it."""
        state, journal, now = self._state, self._state.journal, self._state.now()
        token = journal.new_token()
        launch = Launch(
            number=journal.launch_offset + journal.requests,
            token=token,
            zone=offer.zone,
            mode=offer.mode,
            speed=offer.speed,
            meter=Meter(offer.usd_per_hour, state.hours(now), state.hours(now)),
            launched_at=now,
            heard_at=now,
            is_safety_net=is_safety_net and offer.mode is Mode.ON_DEMAND,
            free_until=now + offer.free_hours / state.span_hours(1.0) if offer.free_hours else 0.0,
            capacity=offer.capacity,
            counted_speed=offer.speed if offer.is_speed_known else UNCOUNTED,
        )
        journal.launches.append(launch)
        return launch

    async def _discard(self, launches: Sequence[Launch]) -> None:
        """End launches that lost to a better one. A later search by tag ends any that survive."""
        if not launches:
            return
        state = self._state
        for launch in launches:
            state.journal.launches.remove(launch)
        state.schedule_orphan_sweep()
        await state.save()

        async def end(launch: Launch) -> None:
            with self._notices.tolerating(f"end a spare machine in {launch.zone.name}"):
                cloud = self._fleet.cloud_of(launch.region)
                await terminate_launch(cloud, launch.zone, launch.token)

        await asyncio.gather(*map(end, launches))

    async def send(self, launch: Launch, *, in_doubt: bool = False) -> bool:
        """Send a launch, and return whether it exists. If not, remove it from the journal."""
        state, zone, asked_at = self._state, launch.zone, self._state.now()
        for _ in range(SEND_TRIES):
            try:
                if not (in_doubt and await self._exists(launch)):
                    await self._prices.cloud_of(zone).launch(await self._request(launch))
            except Refused as refusal:
                self._refusals.add(pool_of(launch), refusal, asked_at)
                break
            except Exception as error:
                in_doubt, trouble = True, error
            else:
                return True
        else:
            self._refusals.add(pool_of(launch), trouble, asked_at)
        # A machine that appears after all gets no orders, and the orphan sweep ends it.
        if in_doubt:
            state.schedule_orphan_sweep()
        state.journal.launches.remove(launch)
        return False

    async def _exists(self, launch: Launch) -> bool:
        cloud = self._fleet.cloud_of(launch.region)
        groups = await machines_for_zone(cloud, self._state.journal.tag, launch.zone)
        return any(group.token == launch.token for group in groups)

    async def _request(self, launch: Launch) -> Request:
        state = self._state
        longest = 2 * (hard_limit(state, launch.launched_at) - launch.launched_at)
        queue_seconds = longest if launch.is_on_cluster else QUEUE_SECONDS * launch.is_queued
        boot = Boot(
            store_url=await self._channel.bucket_url(launch.region),
            mailbox=state.journal.mailbox(launch.number),
            # Use only journalled values: a cloud refuses a repeated token with a different request.
            expires_at=launch.launched_at + 2 * state.timing.boot_seconds + queue_seconds,
            heartbeat_seconds=state.heartbeat_seconds,
            num_nodes=state.spec.num_nodes,
        )
        return Request(
            state.journal.tag,
            launch.token,
            launch.zone,
            launch.mode,
            boot.num_nodes,
            boot,
            longest,
            launch.capacity,
        )

    def accept(self, launch: Launch) -> None:
        """Make a launch the job's current one, and stop the previous one."""
        state, journal = self._state, self._state.journal
        if previous := journal.current:
            state.stop(previous, Ending.LEFT)
            journal.evictions += launch.is_safety_net and not previous.is_safety_net
        launch.phase, launch.heard_at = Phase.STARTING, state.now()
        if launch.mode is Mode.SPOT:
            state.see(launch.zone, Seen.AVAILABLE, state.now(), by_machine=True)
        if launch.region not in journal.regions_used:
            journal.regions_used.append(launch.region)
        if journal.last_zone and journal.last_zone.region != launch.region:
            journal.migrations += 1
        journal.last_zone = launch.zone
        self._refusals.launched(pool_of(launch))
        self._queue.launched()
        self._notices.forget("waiting")
