"""A probe is a spot machine that is launched only to test for capacity, and ended at once."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence

from airflow_skynomad.clouds.interface import Cause, Refused, Request
from airflow_skynomad.clouds.zones import terminate_launch
from airflow_skynomad.policy.model import Mode, Zone
from airflow_skynomad.scheduler.decide.conditions import ConditionsBuilder
from airflow_skynomad.scheduler.decide.refusals import Refusals, pool_of
from airflow_skynomad.scheduler.observe.prices import Prices
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.state.job_state import JobState

PROBE_SECONDS = 600.0


class Prober:
    """The prober sends probes and records which zones have spot capacity."""

    def __init__(
        self,
        state: JobState,
        prices: Prices,
        conditions: ConditionsBuilder,
        refusals: Refusals,
        notices: Notices,
    ) -> None:
        self._state = state
        self._prices = prices
        self._conditions = conditions
        self._refusals = refusals
        self._notices = notices

    async def probe(self, zones: Sequence[Zone]) -> None:
        state, current = self._state, self._state.journal.current
        known = self._conditions.resting_pools() | ({pool_of(current)} if current else set())
        requests = [
            Request(
                state.journal.tag, token, zone, Mode.SPOT, state.spec.num_nodes, None, PROBE_SECONDS
            )
            for zone in zones
            if (zone, Mode.SPOT, "") not in known
            for token in [state.journal.new_token()]
        ]
        state.journal.last_probe_hours = state.hours(state.now())
        await state.save()
        found = await asyncio.gather(*map(self._probe, requests))
        by_zone = {request.zone: has for request, has in zip(requests, found, strict=True)}
        state.journal.timeline.probed(state.now(), by_zone)
        self._notices.probed({zone.name: has for zone, has in by_zone.items()})

    async def _probe(self, request: Request) -> bool | None:
        state, zone, asked_at = self._state, request.zone, self._state.now()
        cloud, quote = self._prices.cloud_of(zone), self._prices.find(zone, Mode.SPOT)
        try:
            await cloud.launch(request)
            state.journal.ledger.add_probe(quote.usd_per_hour if quote else 0.0)
            self._refusals.probed((zone, Mode.SPOT, ""))
            await terminate_launch(cloud, zone, request.token)
        except Refused as refusal:
            if refusal.cause is Cause.NO_CAPACITY:
                self._refusals.add((zone, Mode.SPOT, ""), refusal, asked_at)
                return False
            if refusal.cause is Cause.THROTTLED:  # Launches go first, and nothing has been learned.
                return None
            # It may be our own machine that holds the quota, so this must not bar a launch.
            state.schedule_orphan_sweep()
            self._notices.trouble(f"probe {zone.name}", refusal)
            return None
        except Exception as error:
            state.schedule_orphan_sweep()
            self._notices.trouble(f"probe {zone.name}", error)
            return None
        return True
