"""Probes placements on a schedule, and records the results as a market trace."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import time
import uuid
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from airflow_skynomad.clouds.interface import (
    MIN_BILLED_SECONDS,
    Cause,
    Cloud,
    JobTag,
    Refused,
    Request,
    State,
)
from airflow_skynomad.clouds.zones import reachable_machines, terminate_launch
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.markets import recording
from airflow_skynomad.policy.model import Mode, Region, Zone
from airflow_skynomad.scheduler.act.probe import PROBE_SECONDS

log = logging.getLogger(__name__)

MOST_BILLED_SECONDS = 2 * MIN_BILLED_SECONDS
TERMINATE_PAUSES = (0.0, 1.0, 4.0)
MOST_UNANSWERED_ROUNDS = 3
"""The recording stops after this many rounds in a row in which no probe is answered."""


def trace_names(zones: Iterable[Zone]) -> dict[Zone, str]:
    """Return a unique name for each zone, adding its machine type and cloud where names clash."""
    names = {zone: zone.name for zone in zones}
    uses = Counter(names.values())
    names = {z: f"{n}.{z.machine_type}" if uses[n] > 1 else n for z, n in names.items()}
    uses = Counter(names.values())
    return {
        zone: f"{name}.{zone.region.cloud}-{number}" if uses[name] > 1 else name
        for number, (zone, name) in enumerate(names.items(), 1)
    }


@dataclass(frozen=True)
class Target:
    """A `Target` is a zone to probe, with its cloud and its recording so far."""

    cloud: Cloud
    zone: Zone
    trace: recording.ZoneRecording

    @property
    def spot_usd_per_hour(self) -> float:
        return self.trace.spot_prices[-1][1]


async def find_targets(clouds: Sequence[Cloud]) -> list[Target]:
    """Return the zones that have both a spot and an on-demand price. Nothing is launched."""
    found: dict[Zone, tuple[Cloud, float, float]] = {}
    for cloud in clouds:
        quotes = await cloud.quotes(JobTag("record", time.time()))
        usd = {(quote.zone, quote.mode): quote.usd_per_hour for quote in quotes}
        for zone in dict.fromkeys(quote.zone for quote in quotes):
            spot, on_demand = usd.get((zone, Mode.SPOT)), usd.get((zone, Mode.ON_DEMAND))
            if spot and on_demand:
                found.setdefault(zone, (cloud, spot, on_demand))
            else:
                log.warning("Leaving out %s: it lacks a spot or an on-demand price.", zone.name)
    if not found:
        raise SkyNomadError("No zone has a spot and an on-demand price. Try `skynomad doctor`.")
    targets = []
    for zone, name in trace_names(found).items():
        cloud, spot, on_demand = found[zone]
        trace = recording.ZoneRecording(
            name, zone.region.cloud, zone.region.name, zone.machine_type, on_demand, [(0, spot)]
        )
        targets.append(Target(cloud, zone, trace))
    return targets


class Recorder:
    """A `Recorder` probes its targets at each interval, and writes the results to a folder."""

    def __init__(
        self, targets: Sequence[Target], interval_seconds: float, seconds: float, num_nodes: int
    ) -> None:
        self.targets = targets
        self.rounds = max(1, math.ceil(round(seconds / interval_seconds, 6)))
        self.spent_usd = 0.0
        self._interval_seconds = interval_seconds
        self._tick_seconds = interval_seconds * targets[0].cloud.timing.speedup
        self._num_nodes = num_nodes
        self._tag = JobTag(f"record-{uuid.uuid4().hex[:16]}", time.time())
        self._unended: dict[str, tuple[Cloud, Region | Zone]] = {}
        self._stop = asyncio.Event()

        machine_hours = num_nodes * self.rounds / 3600
        today = sum(each.spot_usd_per_hour for each in targets)
        dearest = sum(max(t.spot_usd_per_hour, t.trace.on_demand_usd_per_hour) for t in targets)
        self.usual_usd = today * machine_hours * MIN_BILLED_SECONDS
        """The recording's cost if every probe finds capacity, at today's prices."""
        self.most_usd = dearest * machine_hours * MOST_BILLED_SECONDS

    def stop(self) -> None:
        """Stop after the current round, since an interrupted launch could leak a machine."""
        self._stop.set()

    async def record(self, folder: Path) -> None:
        recording.claim(folder)
        self._tag = JobTag(self._tag.key, time.time())
        try:
            await self._run_rounds(folder)
        finally:
            await self._sweep()
            recording.release_if_empty(folder)
            if self._unended:
                launches = ", ".join(f"{t} in {r.name}" for t, (_, r) in self._unended.items())
                raise SkyNomadError(
                    f"These probes may still run: {launches}. "
                    f"End the machines tagged {self._tag.key} in the cloud's console."
                )

    async def _run_rounds(self, folder: Path) -> None:
        began_at, tick, unanswered = self._tag.started_at, 0, 0
        metadata = {
            "gap_seconds": self._tick_seconds,
            "start_time": datetime.fromtimestamp(began_at, UTC).isoformat(timespec="seconds"),
            "num_nodes": self._num_nodes,
        }
        while tick < self.rounds and not self._stop.is_set():
            if self.spent_usd + self.most_usd / self.rounds > self.most_usd * (1 + 1e-9):
                raise SkyNomadError("Stopped, as another round could pass the cost agreed to.")
            counts = await self._round(tick)
            recording.write(folder, [each.trace for each in self.targets], metadata)
            unanswered = unanswered + 1 if set(counts) == {None} else 0
            if self._unended:
                raise SkyNomadError("Stopped, as a probe was hard to end.")
            if unanswered >= min(MOST_UNANSWERED_ROUNDS, tick + 1):
                raise SkyNomadError("Stopped, as no probe gets an answer. Try `skynomad doctor`.")
            tick += 1
            if tick < self.rounds:
                with contextlib.suppress(TimeoutError):
                    wait = began_at + tick * self._interval_seconds - time.time()
                    await asyncio.wait_for(self._stop.wait(), max(0.0, wait))
            # Skip the ticks that a slow round or a sleeping laptop missed, to stay on schedule.
            due = min(self.rounds - 1, int((time.time() - began_at) // self._interval_seconds))
            tick = max(tick, due)

    async def _round(self, tick: int) -> list[int | None]:
        if tick:
            await self._reprice(tick * self._tick_seconds)
        answers = await asyncio.gather(*map(self._probe, self.targets))
        counts = []
        for target, answer in zip(self.targets, answers, strict=True):
            # Our other probes may have held the quota, so a quota refusal is retried alone.
            is_crowded = isinstance(answer, Refused) and answer.cause is Cause.QUOTA
            last = await self._probe(target) if is_crowded and not self._stop.is_set() else answer
            if isinstance(last, Exception):
                log.warning("No answer from %s: %s", target.trace.name, last)
            counts.append(None if isinstance(last, Exception) else last)
            seen = target.trace.seen
            seen += [None] * (tick - len(seen)) + counts[-1:]
        found = sum(map(bool, counts))
        log.info("Round %d of %d: capacity in %d of %d", tick + 1, self.rounds, found, len(counts))
        return counts

    async def _reprice(self, second: float) -> None:
        for cloud in dict.fromkeys(each.cloud for each in self.targets):
            try:
                quotes = await cloud.quotes(self._tag)
            except Exception as error:
                log.warning("Keeping the last prices of %s: %s", cloud.regions[0].cloud, error)
                continue
            spot = {quote.zone: quote.usd_per_hour for quote in quotes if quote.mode is Mode.SPOT}
            for each in self.targets:
                usd = spot.get(each.zone)
                if each.cloud is cloud and usd and usd != each.spot_usd_per_hour:
                    each.trace.spot_prices.append((second, usd))

    async def _probe(self, target: Target) -> int | Exception:
        """Probe a zone. Return the number of machines launched, or the error if that is unknown."""
        token, zone, nodes = uuid.uuid4().hex, target.zone, self._num_nodes
        began_at = time.monotonic()
        answer: int | Exception = nodes
        self._unended[token] = target.cloud, zone
        try:
            await target.cloud.launch(
                Request(self._tag, token, zone, Mode.SPOT, nodes, None, PROBE_SECONDS)
            )
        except Refused as refusal:
            del self._unended[token]
            return 0 if refusal.cause is Cause.NO_CAPACITY else refusal
        except Exception as error:  # It may have launched all the same.
            answer = error
        await self._end(token)
        billed_seconds = max(MIN_BILLED_SECONDS, time.monotonic() - began_at)
        self.spent_usd += target.spot_usd_per_hour * nodes * billed_seconds / 3600
        return answer

    async def _end(self, token: str) -> None:
        cloud, place = self._unended[token]
        for pause in TERMINATE_PAUSES:
            await asyncio.sleep(pause)
            try:
                if isinstance(place, Zone):
                    await terminate_launch(cloud, place, token)
                else:
                    await cloud.terminate(place, token)
            except Exception as error:
                log.warning("Cannot end a probe in %s yet: %s", place.name, error)
            else:
                del self._unended[token]
                return

    async def _sweep(self) -> None:
        """End any probes that remain, including those whose launch was never answered."""
        for cloud, region in dict.fromkeys((t.cloud, t.zone.region) for t in self.targets):
            try:
                groups, outage = await reachable_machines(cloud, self._tag, region)
                for group in groups:
                    if group.state is State.ALIVE or group.lingers:
                        self._unended[group.token] = cloud, region
                if outage:
                    raise outage
            except Exception as error:
                log.warning("Cannot look for stray probes in %s: %s", region.name, error)
        await asyncio.gather(*map(self._end, list(self._unended)))
