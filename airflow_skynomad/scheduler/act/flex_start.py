"""A request in a cloud's queue. It is journalled, cancelled and swept as a machine is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from airflow_skynomad.clouds.interface import FLEX_START_SECONDS, Cause, Refused, State
from airflow_skynomad.durations import format_duration
from airflow_skynomad.policy.model import Choice, Offer
from airflow_skynomad.scheduler.act.launch import Launcher
from airflow_skynomad.scheduler.decide.eligibility import Eligibility
from airflow_skynomad.scheduler.decide.refusals import Refusals, pool_of
from airflow_skynomad.scheduler.report import task_log
from airflow_skynomad.scheduler.report.task_log import Notices, log
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import Ending, Launch
from airflow_skynomad.scheduler.state.ledger import Meter
from airflow_skynomad.scheduler.world import Fleet


class FlexStart:
    def __init__(
        self,
        state: JobState,
        fleet: Fleet,
        launcher: Launcher,
        eligibility: Eligibility,
        refusals: Refusals,
        notices: Notices,
    ) -> None:
        self._state, self._fleet, self._launcher = state, fleet, launcher
        self._eligibility, self._refusals, self._notices = eligibility, refusals, notices

    async def keep(self, wanted: Sequence[Offer]) -> Choice | None:
        """Have a request queued for one of `wanted`, or for none. The choice, once it is met."""
        launches = self._state.journal.launches
        launch = next((each for each in launches if each.is_queued and not each.ending), None)
        if launch is None:
            await self._request(wanted)
        elif offer := next((each for each in wanted if pool_of(each) == pool_of(launch)), None):
            if await self._is_met(launch) and await self._eligibility.can_resume():
                return self._take(launch, offer)
        else:
            log.info(
                "Leaving the queue for flex-start in %s, as it would no longer pay",
                launch.zone.name,
            )
            self._state.stop(launch, Ending.LEFT)
        return None

    async def _request(self, wanted: Sequence[Offer]) -> None:
        journal = self._state.journal
        for offer in wanted:
            if not await self._eligibility.may_launch(offer, is_safety_net=False):
                continue
            launch = self._launcher.enter(offer, is_safety_net=False)
            launch.is_queued, launch.meter.usd_per_hour = True, 0.0
            if launch.region not in journal.regions_used:
                journal.regions_used.append(launch.region)
            await self._state.save()
            if await self._launcher.send(launch):
                price = task_log.usd(offer.usd_per_hour)
                log.info("Queued for flex-start in %s (%s/h)", launch.zone.name, price)
            return  # One in a step, so that refusals do not hold up the job's other launches.

    async def _is_met(self, launch: Launch) -> bool:
        state, region = self._state, launch.region
        with self._notices.tolerating(f"list the machines in {region.name}"):
            groups = await self._fleet.cloud_of(region).machines(state.journal.tag, region)
            group = next((each for each in groups if each.token == launch.token), None)
            if group and group.state is State.ALIVE:
                launch.heard_at = state.now()
                return not group.is_queued
            if group or state.now() - launch.heard_at > state.timing.patience_seconds:
                why = f"The flex-start request in {launch.zone.name} ended without a machine."
                self._refusals.add(pool_of(launch), Refused(Cause.NO_CAPACITY, why), state.now())
                state.stop(launch, Ending.LEFT)
        return False

    def _take(self, launch: Launch, offer: Offer) -> Choice:
        assert launch.capacity
        state, now = self._state, self._state.now()
        choice = Choice(
            offer, f"its turn has come, after {format_duration(now - launch.launched_at)}"
        )
        launch.capacity = replace(launch.capacity, until=launch.launched_at + FLEX_START_SECONDS)
        launch.is_queued, launch.launched_at = False, now
        launch.meter = Meter(offer.usd_per_hour, state.hours(now), state.hours(now))
        task_log.launched(state.journal, offer, choice)
        self._launcher.accept(launch)
        return choice
