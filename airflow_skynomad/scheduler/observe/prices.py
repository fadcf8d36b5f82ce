"""This module keeps the latest price quotes of every placement."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from dataclasses import replace

from airflow_skynomad.clouds.interface import Cloud, JobTag, Quote
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.policy.model import CLUSTER, Capacity, Mode, Zone
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.launch import Launch
from airflow_skynomad.scheduler.state.speeds import with_speeds
from airflow_skynomad.scheduler.world import Fleet


class Prices:
    """This fetches the clouds' quotes, and bills running machines by them."""

    def __init__(self, state: JobState, fleet: Fleet, notices: Notices) -> None:
        self._state, self._fleet, self._notices = state, fleet, notices
        self._began_at = state.now()
        self._awaits_a_cloud = False
        self._by_cloud: list[Sequence[Quote]] = [() for _ in self._fleet.clouds]
        self.quotes: list[Quote] = []
        """These are the spot and on-demand quotes, priced for the whole gang with its disks."""
        self.other_quotes: list[Quote] = []
        """These are the quotes for reservations, flex-start and clusters."""

    @property
    def usable_quotes(self) -> list[Quote]:
        """Return the spot and on-demand quotes, or a cluster's quotes if there are none."""
        if self.quotes or self._awaits_a_cloud:
            return self.quotes
        return [quote for quote in self.other_quotes if quote.capacity == CLUSTER]

    async def refresh(self) -> None:
        """Fetch new quotes. A cloud that does not answer keeps its last ones."""
        journal, nodes, count = self._state.journal, self._state.spec.num_nodes, len(self._by_cloud)
        asking = [self._ask(index, journal.tag) for index in range(count)]
        errors = await asyncio.gather(*asking) if count > 1 else [await asking[0]]
        quotes = [
            replace(q, usd_per_hour=(q.usd_per_hour + q.disk_usd_per_hour) * nodes)
            if nodes > 1 or q.disk_usd_per_hour
            else q
            for quotes in self._by_cloud
            for q in quotes
        ]
        quotes = with_speeds(journal, quotes)
        self.other_quotes = [quote for quote in quotes if quote.capacity]
        self.quotes = (
            [quote for quote in quotes if not quote.capacity] if self.other_quotes else quotes
        )
        failures = [error for error in errors if error]
        # The first plan settles the margins, so it must not take an outage for a job with no cloud.
        self._awaits_a_cloud = (
            bool(failures) and journal.spare_seconds is None and self._is_patient()
        )
        if not (self.usable_quotes or journal.launches):
            self._fail_without_prices(failures)
        self._record()

    async def _ask(self, index: int, job: JobTag) -> Exception | None:
        cloud = self._fleet.clouds[index]
        try:
            self._by_cloud[index] = await cloud.quotes(job)
        except Exception as error:
            self._notices.trouble(
                f"get prices from {cloud.regions[0].cloud}", error, topic=f"prices {index}"
            )
            return error
        return None

    def find(self, zone: Zone, mode: Mode, capacity: Capacity | None = None) -> Quote | None:
        if capacity:
            named = (
                q for q in self.other_quotes if q.capacity and q.capacity.name == capacity.name
            )
            return next((quote for quote in named if quote.zone == zone), None)
        return next((q for q in self.quotes if q.mode is mode and q.zone == zone), None)

    def is_speed_known(self, each: Launch) -> bool:
        quote = self.find(each.zone, each.mode, each.capacity)
        return quote is None or quote.is_speed_known

    def cloud_of(self, zone: Zone) -> Cloud:
        """Return the cloud that quoted a zone. Only that one can launch there."""
        for cloud, quotes in zip(self._fleet.clouds, self._by_cloud, strict=True):
            if any(quote.zone == zone for quote in quotes):
                return cloud
        return self._fleet.cloud_of(zone.region)

    def _fail_without_prices(self, errors: Sequence[Exception]) -> None:
        """Fail a job that has no prices: at once for a bad argument, and otherwise after a wait."""
        state = self._state
        is_wrong = bool(errors) and all(isinstance(error, BadArgument) for error in errors)
        if is_wrong or not self._is_patient():
            reasons = list(map(str, errors))
            if self.other_quotes:
                reasons.append(
                    "Reserved capacity is used only beside a price. Set on_demand_price=."
                )
            state.conclude(Result.FAILED, "\n".join(["No placement has a price.", *reasons]))

    def _is_patient(self) -> bool:
        return self._state.now() - self._began_at <= self._state.timing.boot_seconds / 2

    def _record(self) -> None:
        journal = self._state.journal
        journal.on_demand_usd_per_work_hour = min(
            (
                q.usd_per_hour / q.speed
                for q in self.quotes
                if q.mode is Mode.ON_DEMAND and q.is_speed_known
            ),
            default=journal.on_demand_usd_per_work_hour,
        )

    def bill(self) -> None:
        """Bill live machines up to now, and update their price and speed from the quotes."""
        state = self._state
        for launch in state.journal.launches:
            if launch.ended_at is None and not launch.is_queued:
                launch.meter.advance(state.hours(state.now()))
                if quote := self.find(launch.zone, launch.mode, launch.capacity):
                    launch.meter.usd_per_hour, launch.speed = quote.usd_per_hour, quote.speed
