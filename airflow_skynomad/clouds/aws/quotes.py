"""This module gathers an `Aws` placement's quotes, so that no failing region delays the others."""

from __future__ import annotations

import asyncio
import logging
from dataclasses import dataclass, field, replace

from airflow_skynomad.clouds.aws import discovery, prices, reservation_match, reservations
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.aws.disks import plan_disk
from airflow_skynomad.clouds.aws.errors import explain
from airflow_skynomad.clouds.aws.launch import FREE_SECONDS
from airflow_skynomad.clouds.aws.scores import Scores
from airflow_skynomad.clouds.interface import JobTag, Quote
from airflow_skynomad.clouds.reservations import LOOK_UP_SECONDS, reserved_quotes
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.placements.aws import Aws
from airflow_skynomad.policy.model import Mode, Region, Zone

log = logging.getLogger(__name__)

FIRST_WAIT_SECONDS = 15.0
WAIT_SECONDS = 2.0
"""Later rounds wait only this long for a region, since they can use its earlier prices."""


@dataclass
class _Answer:
    quotes: list[Quote] = field(default_factory=list)
    troubles: dict[str, str] = field(default_factory=dict)
    """This maps each thing that has no quote to the reason why."""


class Quoter:
    """A `Quoter` asks a placement's regions for prices in parallel, and keeps the answers."""

    def __init__(self, placement: Aws, account: Account, regions: list[Region]) -> None:
        self._placement = placement
        self._account = account
        self._regions = [region for region in regions if region.name in placement.launch_regions]
        self._answers: dict[Region, _Answer] = {}
        self._asking: dict[Region, asyncio.Task[None]] = {}
        self._late: set[Region] = set()
        self._zone_ids: dict[str, str] = {}
        self._hardware: discovery.Hardware | None = None
        self._scores = Scores(account, placement.instance_type, [r.name for r in self._regions])

    async def quotes(self, job: JobTag) -> list[Quote]:
        quotes = await self._scored(job.num_nodes)
        assert self._hardware, "no region has a price before its hardware is known"
        disk = plan_disk(self._placement, job, self._hardware)
        return [disk.on(quote) for quote in quotes]

    async def _scored(self, num_nodes: int) -> list[Quote]:
        if not self._placement.capacity_scores:
            return await self._priced()
        self._scores.read(num_nodes)  # Start fetching the scores while the prices load.
        quotes = await self._priced()
        scores = self._scores.read(num_nodes)
        return [
            replace(quote, capacity_score=scores.get(self._zone_ids[quote.zone.name]))
            if quote.mode is Mode.SPOT
            else quote
            for quote in quotes
        ]

    async def _priced(self) -> list[Quote]:
        seconds = WAIT_SECONDS if self._asking else FIRST_WAIT_SECONDS
        for region in self._regions:
            if region not in self._asking or self._asking[region].done():
                self._asking[region] = asyncio.create_task(self._ask(region))
        if prompt := [task for region, task in self._asking.items() if region not in self._late]:
            await asyncio.wait(prompt, timeout=seconds)
        while not self._known() and (slow := [t for t in self._asking.values() if not t.done()]):
            await asyncio.wait(slow, return_when=asyncio.FIRST_COMPLETED)
        for region, task in self._asking.items():
            if not task.done() and region not in self._late:
                self._late.add(region)
                log.warning("aws %s is slow to give prices. Going on without waiting.", region.name)
        if quotes := self._known():
            return quotes
        troubles = [
            f"{what}: {why}"
            for region in self._regions
            for what, why in self._answers[region].troubles.items()
        ]
        machine = self._placement.instance_type
        raise SkyNomadError("\n".join([f"No region has a price for {machine}.", *troubles]))

    def _known(self) -> list[Quote]:
        answers = (self._answers.get(region) for region in self._regions)
        return [quote for answer in answers if answer for quote in answer.quotes]

    async def _ask(self, region: Region) -> None:
        answer = _Answer()
        try:
            zones = await self._zones(region.name)
        except Exception as error:
            answer.troubles[f"aws {region.name}"] = explain(error)
        else:
            for mode in Mode:
                await self._add(answer, region, zones, mode)
            if self._placement.reservations:
                await self._add_reserved(answer, region, zones)
        said = self._answers.get(region, _Answer()).troubles
        for what, why in answer.troubles.items():
            if what not in said:
                log.warning("Leaving out %s: %s", what, why)
        self._answers[region] = answer
        if not answer.troubles:
            self._late.discard(region)

    async def _zones(self, region: str) -> list[str]:
        placement, shared, seconds = self._placement, self._account.shared, discovery.CACHE_SECONDS
        offering = await shared(seconds, discovery.offering_zones, region, placement.instance_type)
        ids = placement.in_region("subnets", region)
        subnets = await shared(seconds, discovery.subnets, region, ids)
        self._zone_ids |= {zone: subnet.zone_id for zone, subnet in subnets.items()}
        zones = discovery.usable_zones(placement, region, offering, subnets)
        self._hardware = await shared(seconds, discovery.hardware, region, placement.instance_type)
        return zones

    async def _add(self, answer: _Answer, region: Region, zones: list[str], mode: Mode) -> None:
        placement, why = self._placement, "AWS lists no price."
        try:
            by_zone = await self._prices(region.name, zones, mode)
        except Exception as error:
            by_zone, why = {}, explain(error)
        quotes = [
            Quote(
                Zone(region, zone, placement.instance_type),
                mode,
                usd,
                placement.own_speed,
                free_seconds=FREE_SECONDS if mode is Mode.SPOT else 0.0,
                machine_image=placement.in_region("machine_image", region.name),
            )
            for zone in zones
            if (usd := by_zone.get(zone))
        ]
        answer.quotes += quotes
        if not quotes:
            answer.troubles[f"{mode.label} in aws {region.name}"] = (
                f"{why} {mode}_price= replaces the look-up."
            )

    async def _add_reserved(self, answer: _Answer, region: Region, names: list[str]) -> None:
        placement, shared = self._placement, self._account.shared
        try:
            listed = await shared(LOOK_UP_SECONDS, reservations.look_up, region.name)
            if found := reservation_match.named_by(placement, listed):
                settings = reservation_match.settings_of(placement, region.name)
                look_up = reservation_match.look_up_traits
                traits = await shared(discovery.CACHE_SECONDS, look_up, region.name, settings)
                found = reservation_match.with_obstacles(placement, traits, found)
        except Exception as error:
            answer.troubles[f"the reservations in aws {region.name}"] = explain(error)
        else:
            zones = [Zone(region, name, placement.instance_type) for name in names]
            answer.quotes += reserved_quotes(placement, zones, found)

    async def _prices(self, region: str, zones: list[str], mode: Mode) -> dict[str, float]:
        machine, shared = self._placement.instance_type, self._account.shared
        usd = self._placement.in_region(f"{mode}_price", region)
        if usd is None and mode is Mode.SPOT:
            return await shared(prices.SPOT_SECONDS, prices.spot_prices, region, machine)
        if usd is None:
            usd = await shared(prices.ON_DEMAND_SECONDS, prices.on_demand_price, region, machine)
        return dict.fromkeys(zones, usd) if usd else {}
