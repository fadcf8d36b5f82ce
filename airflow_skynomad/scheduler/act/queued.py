"""Follows the job's request in a queue, which is either a cluster's or a cloud's flex-start.

The request is journalled, cancelled and cleaned up like any launch. The job has at most one, and
may run elsewhere while it waits.
"""

from __future__ import annotations

from dataclasses import replace

from airflow_skynomad.clouds.interface import (
    FLEX_START_SECONDS,
    Cause,
    Cloud,
    HasQueue,
    MachineGroup,
    Refused,
    State,
)
from airflow_skynomad.clouds.zones import machines_for_zone
from airflow_skynomad.durations import format_duration
from airflow_skynomad.policy.model import Choice, Offer
from airflow_skynomad.policy.planner.plan import Plan
from airflow_skynomad.scheduler.act.launch import Launcher
from airflow_skynomad.scheduler.decide.refusals import Refusals, pool_of
from airflow_skynomad.scheduler.report import task_log
from airflow_skynomad.scheduler.report.task_log import Notices, log
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import FORMAT
from airflow_skynomad.scheduler.state.launch import Ending, Launch
from airflow_skynomad.scheduler.state.ledger import Meter
from airflow_skynomad.scheduler.world import World


class QueuedRequest:
    """This follows the job's queued request, and makes, uses or withdraws it as a plan says."""

    def __init__(
        self,
        state: JobState,
        world: World,
        launcher: Launcher,
        refusals: Refusals,
        notices: Notices,
    ) -> None:
        self._state, self._world, self._launcher = state, world, launcher
        self._refusals, self._notices = refusals, notices
        self._queued_at = state.now()
        """The request was last known to have no machine at this time."""
        self.turn_reason: str | None = None
        """This is the reason to log for using the request's machine. None until it is ready."""
        self.waits_for: str | None = None
        """This says why the request has no machine: "" if one is coming, None with no request."""

    async def observe(self) -> None:
        """Find out whether the request still waits, has been met or has been dropped."""
        state, launch = self._state, self._state.journal.queued
        self.turn_reason = self.waits_for = None
        if launch is None:
            return
        self.waits_for = "the cloud does not answer"
        with self._notices.tolerating(f"list the machines in {launch.region.name}"):
            cloud = self._world.fleet.cloud_of(launch.region)
            groups = await machines_for_zone(cloud, state.journal.tag, launch.zone)
            group = next((each for each in groups if each.token == launch.token), None)
            launch.was_listed |= group is not None
            if not (group and group.state is State.ALIVE):
                return await self._note_if_dropped(cloud, launch, group)
            launch.heard_at = state.now()
            self.waits_for = group.waits_for
            if group.is_queued:
                self._queued_at = state.now()
                return
            if state.now() - self._queued_at > state.timing.patience_seconds:
                self.waits_for = "its pods run, but have not reported to the bucket"
            if await self._is_ready(launch):
                waited = format_duration(state.now() - launch.launched_at)
                self.turn_reason, self.waits_for = f"its turn has come, after {waited}", ""

    async def carry_out(self, plan: Plan) -> Choice | None:
        """Join or leave a queue as planned. Return the choice if the job takes its machine."""
        launch = self._state.journal.queued
        if launch is None:
            if plan.queue_for:
                await self._request(plan.queue_for)
        elif plan.queue_for is None:
            why = "the deadline leaves no time for it" if plan.is_safety_net else None
            log.info(
                "Leaving the queue for %s, as %s", _place(launch), why or "it would no longer pay"
            )
            self._state.stop(launch, Ending.LEFT)
        elif plan.attempts and plan.attempts[0].offer is plan.queue_for:
            self._take(launch, plan.queue_for, plan.attempts[0])
            return plan.attempts[0]
        return None

    async def _request(self, offer: Offer) -> None:
        journal = self._state.journal
        launch = self._launcher.enter(offer, is_safety_net=False)
        launch.is_queued, launch.meter.usd_per_hour = True, 0.0
        if launch.is_on_cluster and launch.region not in journal.cluster_use.regions:
            journal.cluster_use.regions.append(launch.region)
            journal.format = FORMAT  # An earlier release would take it for a damaged one.
        if launch.region not in journal.regions_used:
            journal.regions_used.append(launch.region)
        await self._state.save()
        if await self._launcher.send(launch):
            self.waits_for, self._queued_at = "", self._state.now()
            log.info("Queued for %s (%s/h)", _place(launch), task_log.usd(offer.usd_per_hour))

    async def _is_ready(self, launch: Launch) -> bool:
        """Return whether the granted machine can take the job now.

        On a cluster every agent must have reported first, so that a failed start costs no work.
        """
        if not launch.is_on_cluster:
            return True
        mailbox, channel = self._state.journal.mailbox(launch.number), self._world.channel
        for rank in range(self._state.spec.num_nodes):
            status = await channel.status(launch.region, mailbox, rank)
            if status is None or status.stage.is_final or status.notice:
                return False
        return True

    async def _note_if_dropped(
        self, cloud: Cloud, launch: Launch, group: MachineGroup | None
    ) -> None:
        state, refusal = self._state, None
        with self._notices.tolerating(f"read the request for {_place(launch)}"):
            if isinstance(cloud, HasQueue):
                refusal = await cloud.queue_failure(launch.zone, launch.token)
        if refusal or group or state.now() - launch.heard_at > state.timing.patience_seconds:
            why = f"The {launch.terms} request in {launch.zone.name} ended without a machine."
            refusal = refusal or Refused(Cause.NO_CAPACITY, why)
            self._refusals.add(pool_of(launch), refusal, state.now())
            state.stop(launch, Ending.LEFT)

    def _take(self, launch: Launch, offer: Offer, choice: Choice) -> None:
        assert launch.capacity
        state, now = self._state, self._state.now()
        if not launch.is_on_cluster:
            until = launch.launched_at + FLEX_START_SECONDS
            launch.capacity = replace(launch.capacity, until=until)
        launch.is_queued, launch.launched_at = False, now
        launch.meter = Meter(offer.usd_per_hour, state.hours(now), state.hours(now))
        task_log.launched(state.journal, offer, choice)
        self._launcher.accept(launch)
        self.turn_reason = self.waits_for = None


def _place(launch: Launch) -> str:
    return f"{'the cluster' if launch.is_on_cluster else 'flex-start in'} {launch.zone.name}"
