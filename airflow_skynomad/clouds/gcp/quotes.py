"""This module gathers a `Gcp` placement's quotes, so that no failing region delays the others."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from airflow_skynomad.clouds.calls import in_thread, shared, shared_blocking
from airflow_skynomad.clouds.gcp import prices, reservations
from airflow_skynomad.clouds.gcp.advice import Advice
from airflow_skynomad.clouds.gcp.api_errors import ApiDisabled, how_to_enable
from airflow_skynomad.clouds.gcp.clients import Clients, identity
from airflow_skynomad.clouds.gcp.discovery import Offering, discover, in_zone
from airflow_skynomad.clouds.gcp.disks import plan_disk
from airflow_skynomad.clouds.interface import JobTag, Quote
from airflow_skynomad.clouds.reservations import reserved_quotes
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.placements.gcp import Gcp
from airflow_skynomad.policy.model import Capacity, Mode, Region, Zone

log = logging.getLogger("airflow_skynomad")

CATALOG_SECONDS = 6 * 3600.0
"""We cache the price catalog this long, since spot prices change once a day at most."""
QUOTE_SECONDS = 300.0
FIRST_WAIT_SECONDS = 30.0
WAIT_SECONDS = 2.0


class Quoter:
    """A `Quoter` asks a placement's regions for prices in parallel, and keeps the answers."""

    def __init__(
        self, placement: Gcp, regions: Sequence[Region], clients: Callable[[], Clients]
    ) -> None:
        self._placement = placement
        self._regions = [region for region in regions if region.name in placement.launch_regions]
        self._clients = clients
        self._quotes: dict[Region, list[Quote]] = {}
        self._errors: dict[Region, str] = {}
        self._asking: dict[Region, asyncio.Task[None]] = {}
        self._warned: set[str] = set()
        self._offering: Offering | None = None
        self.advice = Advice(placement, clients)

    async def quotes(self, job: JobTag) -> list[Quote]:
        """Return the latest quotes. A slow or failed region is refreshed in the background."""
        awaited, num_nodes = [], job.num_nodes
        for region in self._regions:
            if region not in self._asking or self._asking[region].done():
                self._asking[region] = asyncio.create_task(self._refresh(region, num_nodes))
                if region not in self._errors:
                    awaited.append(self._asking[region])
        if awaited:
            await asyncio.wait(
                awaited, timeout=WAIT_SECONDS if self._quotes else FIRST_WAIT_SECONDS
            )
        while not self._quotes:
            if not (pending := [task for task in self._asking.values() if not task.done()]):
                reasons = "\n".join(self._errors.values())
                raise SkyNomadError(f"No region can run {self._placement.machine_type}.\n{reasons}")
            await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
        quotes = [quote for region in self._regions for quote in self._quotes.get(region, ())]
        if num_nodes > 1 and self._placement.flex_start:
            self._warn("Flex-start is not used for a gang, since a bulk request cannot queue.")
            quotes = [quote for quote in quotes if not (quote.capacity and quote.capacity.queues)]
        assert self._offering, "no region has a price before its machine is known"
        disk = plan_disk(self._placement, job, self._offering)
        return [disk.on(self._scored(quote, num_nodes)) for quote in quotes]

    def offering(self, region: str) -> Offering:
        """Return the machine as a region offers it. An unreachable zone is asked again. Blocks."""
        place = self._placement
        asked = place.machine_type, repr(place.accelerators), place.zones, region
        return shared_blocking(
            ("gcp offering", identity(place), asked),
            QUOTE_SECONDS,
            lambda: discover(self._clients(), place, region),
        )

    def offering_in(self, zone: Zone) -> Offering:
        """Return the machine as a zone offers it, without waiting for other zones if it does.
        Blocks.
        """
        found = in_zone(self._clients(), self._placement, zone.name)
        return found or self.offering(zone.region.name)

    def look_up(self, region: Region) -> tuple[list[Quote], list[str]]:
        """Return a region's quotes, and a message for each mode or zone that has none. Blocks."""
        place, offering = self._placement, self.offering(region.name)
        zones = [Zone(region, name, place.machine_type) for name in offering.zones]
        quotes, gaps, image = [], [], place.in_region("machine_image", region.name)
        for mode in Mode:
            try:
                if usd := self._price(offering, region.name, mode):
                    quotes += [
                        Quote(z, mode, usd, place.own_speed, machine_image=image) for z in zones
                    ]
            except prices.NoPrice as part:
                gaps.append(
                    f"the Billing Catalog has no {mode.label} price for {part}. "
                    f"Set Gcp({mode.value}_price=...)."
                )
        if place.flex_start:
            if usd := self._flex_start_price(offering, region.name):
                flex = partial(Quote, machine_image=image, capacity=Capacity("flex-start"))
                quotes += [flex(zone, Mode.ON_DEMAND, usd, place.own_speed) for zone in zones]
            else:
                gaps.append(
                    f"the Billing Catalog has no flex-start price for {place.machine_type}. "
                    "Set Gcp(flex_start_price=...)."
                )
        if not quotes:
            raise SkyNomadError(" And ".join(gaps))
        gaps += [
            f"{zone} did not answer, so it has no offers. It is used once it does."
            for zone in offering.unreachable
        ]
        return quotes, gaps

    def _price(self, offering: Offering, region: str, mode: Mode) -> float | None:
        place = self._placement
        if given := place.in_region(f"{mode.value}_price", region):
            return float(given)
        if not prices.is_sold_as(place.machine_type, mode):
            return None
        return prices.usd_per_hour(self._catalog(), place.machine_type, offering, region, mode)

    def _flex_start_price(self, offering: Offering, region: str) -> float | None:
        place = self._placement
        if given := place.in_region("flex_start_price", region):
            return float(given)
        return prices.flex_start_usd_per_hour(self._catalog(), place.machine_type, offering, region)

    def _catalog(self) -> prices.Catalog:
        key = ("gcp catalog", identity(self._placement))
        try:
            return shared_blocking(
                key, CATALOG_SECONDS, lambda: prices.read_catalog(self._clients())
            )
        except Exception as error:
            fix = "Check that cloudbilling.googleapis.com can be reached."
            if isinstance(error, ApiDisabled):
                fix = how_to_enable(error.project, error.service)
            raise SkyNomadError(
                f"the Billing Catalog cannot be read: {error}\n{fix.removesuffix('.')}, "
                "or set Gcp(spot_price=..., on_demand_price=...)."
            ) from error

    def _scored(self, quote: Quote, num_nodes: int) -> Quote:
        if not (self._placement.capacity_scores and quote.mode is Mode.SPOT):
            return quote
        score = self.advice.read(quote.zone.region.name, quote.zone.name, num_nodes)
        return replace(quote, capacity_score=score)

    async def _refresh(self, region: Region, num_nodes: int) -> None:
        key = ("gcp quotes", repr(self._placement), region)
        try:
            if region not in self._quotes:
                self._offering = offering = await in_thread(lambda: self.offering(region.name))
                # Start fetching the first scores while the prices load.
                for zone in offering.zones if self._placement.capacity_scores else ():
                    self.advice.read(region.name, zone, num_nodes)
            quotes, gaps = await shared(key, QUOTE_SECONDS, lambda: self.look_up(region))
            self._quotes[region] = quotes + await self._reserved(quotes)
        except Exception as error:
            self._quotes.pop(region, None)
            if region not in self._errors:
                log.warning("Skipping gcp %s: %s", region.name, error)
            self._errors[region] = f"gcp {region.name}: {error}"
            return
        self._errors.pop(region, None)
        for gap in gaps:
            self._warn(f"gcp {region.name}: {gap}")

    async def _reserved(self, quotes: Sequence[Quote]) -> list[Quote]:
        if not (place := self._placement).reservations:
            return []
        try:
            found = await in_thread(lambda: list(reservations.look_up(self._clients(), place)))
        except Exception as error:
            self._warn(f"Going on without reservations, which cannot be read: {error}")
            return []
        return reserved_quotes(place, list(dict.fromkeys(quote.zone for quote in quotes)), found)

    def _warn(self, line: str) -> None:
        if line not in self._warned:
            self._warned.add(line)
            log.warning("%s", line)
