"""Acting on a decision with a launch, which is journalled before it is sent."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Sequence

from airflow_skynomad.agent.protocol import Boot
from airflow_skynomad.clouds.interface import QUEUE_SECONDS, Refused, Request
from airflow_skynomad.policy.history import Seen
from airflow_skynomad.policy.model import Choice, Decision, Mode, Offer
from airflow_skynomad.scheduler.act.orders import hard_limit
from airflow_skynomad.scheduler.act.rounds import next_round
from airflow_skynomad.scheduler.decide.eligibility import Eligibility
from airflow_skynomad.scheduler.decide.refusals import Pool, Refusals, pool_of
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.observe.prices import Prices
from airflow_skynomad.scheduler.report import task_log
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import Ending, Launch, Phase
from airflow_skynomad.scheduler.state.ledger import Meter
from airflow_skynomad.scheduler.state.speeds import UNCOUNTED
from airflow_skynomad.scheduler.world import Channel, Fleet

SEND_TRIES = 3
_Attempt = tuple[Offer, Choice]


class Launcher:
    def __init__(
        self,
        state: JobState,
        fleet: Fleet,
        channel: Channel,
        prices: Prices,
        eligibility: Eligibility,
        refusals: Refusals,
        notices: Notices,
    ) -> None:
        self._state, self._fleet, self._channel, self._prices = state, fleet, channel, prices
        self._eligibility, self._refusals, self._notices = eligibility, refusals, notices
        self._passed: set[Pool] = set()
        """Asked in a pass over the offers that was cut short. They wait for the rest of it."""

    async def act(self, decision: Decision) -> Choice | None:
        """Try the choices, best first, and return the one that changed where the job runs."""
        state, current = self._state, self._state.journal.current
        if decision.attempts and not await self._eligibility.can_resume():
            return None
        waiting, pause = [], None
        for choice in decision.attempts:
            offer = choice.offer
            if offer is None:
                pause = choice
                break
            if current and pool_of(offer) == pool_of(current):
                break
            waiting.append((offer, choice))
        lasting = self._refusals.lasting_count
        winner = await self._pass_over(waiting, decision.safety_net)
        if winner or self._passed:
            return winner
        # It may have meant to wait for an offer that has just proved not worth waiting for.
        if current and pause and lasting == self._refusals.lasting_count:
            task_log.pausing(current, pause)
            state.stop(current, Ending.LEFT)
            return pause
        if current is None:
            if not self._eligibility.is_queued:
                self._notices.waiting(decision)
            if reasons := self._eligibility.hopeless(
                self._prices.quotes, self._prices.other_quotes
            ):
                state.conclude(Result.FAILED, f"No machine can be launched.\n{reasons}")
        return None

    async def _pass_over(self, waiting: list[_Attempt], is_safety_net: bool) -> Choice | None:
        """Slow refusals use up slack that only the safety net may spend without asking again, so
        any other pass is cut short, and goes on at the next step from where it stopped.
        """
        state, eligibility = self._state, self._eligibility
        began_at, gambles = state.now(), 0
        passed, self._passed = set() if is_safety_net else self._passed, set()
        waiting = [each for each in waiting if pool_of(each[0]) not in passed]
        while waiting:
            if not await eligibility.may_launch(waiting[0][0], is_safety_net):
                del waiting[0]
                continue
            if not is_safety_net and state.now() - began_at > state.timing.call_seconds / 2:
                self._passed = passed
                return None
            count = next_round(waiting, eligibility.was_slow, gambles)
            others = [
                a for a in waiting[1:count] if await eligibility.may_launch(a[0], is_safety_net)
            ]
            attempts, waiting = [waiting[0], *others], waiting[count:]
            if winner := await self._launch(attempts, is_safety_net):
                return winner
            for offer, _ in attempts:
                passed.add(pool_of(offer))
                eligibility.passed_over(offer)
                if is_safety_net and eligibility.was_slow(offer):
                    gambles += 1 if gambles else 2
        return None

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
        """Send them all at once. Only the first that exists is ever given orders."""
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
        state, journal, now = self._state, self._state.journal, self._state.now()
        token = journal.new_token()
        launch = Launch(
            number=journal.requests,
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
            counted_speed=offer.speed if self._prices.is_speed_known(offer) else UNCOUNTED,
        )
        journal.launches.append(launch)
        return launch

    async def _discard(self, launches: Sequence[Launch]) -> None:
        """For requests that another has beaten. What this fails to end, the sweep does."""
        if not launches:
            return
        state = self._state
        for launch in launches:
            state.journal.launches.remove(launch)
        state.doubt()
        await state.save()

        async def end(launch: Launch) -> None:
            with self._notices.tolerating(f"end a spare machine in {launch.zone.name}"):
                await self._fleet.cloud_of(launch.region).terminate(launch.region, launch.token)

        await asyncio.gather(*map(end, launches))

    async def send(self, launch: Launch, *, in_doubt: bool = False) -> bool:
        """Whether the machine exists. If not, the launch is dropped from the journal."""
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
        # Should it turn up after all, it gets no orders, and the sweep ends it.
        if in_doubt:
            state.doubt()
        state.journal.launches.remove(launch)
        return False

    async def _exists(self, launch: Launch) -> bool:
        cloud = self._fleet.cloud_of(launch.region)
        groups = await cloud.machines(self._state.journal.tag, launch.region)
        return any(group.token == launch.token for group in groups)

    async def _request(self, launch: Launch) -> Request:
        state = self._state
        boot = Boot(
            store_url=await self._channel.bucket_url(launch.region),
            mailbox=state.journal.mailbox(launch.number),
            # From the journal alone: a cloud refuses a repeated token whose request differs.
            expires_at=launch.launched_at
            + 2 * state.timing.boot_seconds
            + QUEUE_SECONDS * launch.is_queued,
            heartbeat_seconds=state.heartbeat_seconds,
            num_nodes=state.spec.num_nodes,
        )
        longest = 2 * (hard_limit(state, launch.launched_at) - launch.launched_at)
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
        state, journal = self._state, self._state.journal
        if previous := journal.current:
            state.stop(previous, Ending.LEFT)
        launch.phase, launch.heard_at = Phase.STARTING, state.now()
        if launch.mode is Mode.SPOT:
            state.see(launch.zone, Seen.AVAILABLE, state.now(), by_machine=True)
        if launch.region not in journal.regions_used:
            journal.regions_used.append(launch.region)
        if journal.last_zone and journal.last_zone.region != launch.region:
            journal.migrations += 1
        journal.last_zone = launch.zone
        self._eligibility.launched(launch)
        self._notices.forget("waiting")
