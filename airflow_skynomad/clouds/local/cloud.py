"""This module implements `Cloud` for a `Local` placement."""

from __future__ import annotations

import math
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from airflow_skynomad.checkpoints.folder import FolderStore
from airflow_skynomad.checkpoints.open import open_store
from airflow_skynomad.checkpoints.records import encode
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.clouds.calls import in_thread
from airflow_skynomad.clouds.interface import (
    Cause,
    JobTag,
    MachineGroup,
    Quote,
    Refused,
    Request,
    State,
    Tagged,
    Timing,
)
from airflow_skynomad.clouds.local.machine import MARKER, End, Machine, Record
from airflow_skynomad.markets.market import Market, egress_usd_per_gb
from airflow_skynomad.policy.model import Mode, Region, Zone

NOTICE_TICKS = 0.05
"""A preemption notice lasts this share of a trace's sampling interval: 30 s of 10 minutes."""
LEAST_NOTICE_SECONDS = 1.5
"""A notice lasts at least this long in real time, so that a job can save on a fast trace."""

# A machine inherits only variables with these prefixes, since Airflow's others hold secrets.
_INHERITED = (
    *("PATH", "HOME", "USER", "LANG", "LC_", "TZ", "TMPDIR", "PYTHONPATH", "SSL_CERT_"),
    *("OPENBLAS_", "OMP_", "MKL_", "CUDA_", "LD_LIBRARY_PATH"),
)


class LocalCloud:
    """`LocalCloud` runs machines as local processes, and preempts them as a market trace says."""

    def __init__(
        self, root: Path, market: Market, *, trace_start: float = 0.0, speedup: float = 1.0
    ) -> None:
        self._root = root
        self._market = market
        self._trace_start = trace_start
        self.market_began_at: float | None = None
        """The replay began at this real time. If None, each job replays from its own start."""
        self._zones = [
            Zone(Region("local", str(root), trace.region), name, "local")
            for name, trace in market.items()
        ]
        self.regions = list(dict.fromkeys(zone.region for zone in self._zones))
        self.timing = Timing(
            speedup=speedup,
            patience_seconds=10.0,
            boot_seconds=120.0,
            call_seconds=0.5,
            allowance_seconds=0.0,
            retry_seconds=min(1.0, 180.0 / speedup),
            sellout_seconds=0.0,
        )

    async def quotes(self, job: JobTag) -> Sequence[Quote]:
        at = self._trace_time(job, time.time())
        quotes = []
        for zone in self._zones:
            trace = self._market[zone.name]
            quotes.append(Quote(zone, Mode.SPOT, trace.spot_usd_per_hour(at)))
            quotes.append(Quote(zone, Mode.ON_DEMAND, trace.on_demand_usd_per_hour))
        return quotes

    async def launch(self, request: Request) -> None:
        await in_thread(lambda: self._launch(request))

    async def machines(self, job: JobTag, region: Region) -> Sequence[MachineGroup]:
        return await in_thread(lambda: self._machines(job, region))

    async def terminate(self, region: Region, token: str) -> None:
        await in_thread(lambda: self._terminate(token))

    def egress_usd_per_gb(self, source: Region, target: Region) -> float:
        return egress_usd_per_gb(source.name, target.name)

    def store(self, region: Region) -> Store:
        return FolderStore(self._root / "buckets" / region.name)

    def existing_store(self, region: Region) -> Store | None:
        return self.store(region) if (self._root / "buckets" / region.name).exists() else None

    def include_every_bucket(self) -> None:
        """Add a region for every bucket in the root folder, including those of other traces."""
        names = sorted(path.name for path in self._root.glob("buckets/*/"))
        others = (Region("local", str(self._root), name) for name in names)
        self.regions = list(dict.fromkeys([*self.regions, *others]))

    def tagged(self, region: Region) -> Sequence[Tagged]:
        machines = (Machine(path.parent) for path in self._root.glob("machines/*/machine.json"))
        return [
            # A host that has died may have left the job's processes running.
            Tagged(record.job, machine.folder.name, record.launched_at, is_stopped=False)
            for machine in machines
            if not machine.end() and (record := machine.record()) and record.region == region.name
        ]

    def open(self, url: str) -> Store | None:
        return open_store(url) if url.startswith("file://") else None

    def locate(self, url: str) -> Region:
        inside = (r for r in self.regions if f"{url}/".startswith(f"{self.store(r).url}/"))
        return next(inside, self.regions[0])

    def _trace_time(self, job: JobTag, now: float) -> float:
        began_at = self.market_began_at or job.started_at
        return self._trace_start + max(0.0, now - began_at) * self.timing.speedup

    def _machine(self, token: str) -> Machine:
        return Machine(self._root / "machines" / token)

    def _launch(self, request: Request) -> None:
        machine = self._machine(request.token)
        if machine.folder.exists():
            return
        record = self._admit(request)
        try:
            machine.folder.mkdir(parents=True)
        except FileExistsError:
            return
        machine.write_record(record)
        if request.boot is None:
            return
        for rank in range(request.num_nodes):
            boot = replace(request.boot, rank=rank, notice_url=machine.notice.as_uri())
            machine.boot(rank).write_bytes(encode(boot))
        env = {name: value for name, value in os.environ.items() if name.startswith(_INHERITED)}
        # The programs of Airflow's environment come right after the job's own.
        env["PATH"] = os.pathsep.join(
            [os.path.dirname(sys.executable), env.get("PATH", os.defpath)]
        )
        with (machine.folder / "console.log").open("ab") as console:
            subprocess.run(
                [sys.executable, "-m", "airflow_skynomad.clouds.local.host", machine.folder],
                env=env | {MARKER: str(machine.folder)},
                cwd=machine.folder,
                stdin=subprocess.DEVNULL,
                stdout=console,
                stderr=console,
                start_new_session=True,
                check=True,
            )

    def _admit(self, request: Request) -> Record:
        """Return a new machine's record, with its preemption time. Raise if spot is sold out."""
        now, zone, speedup = time.time(), request.zone, self.timing.speedup
        notice_at = preempted_at = None
        if request.mode is Mode.SPOT:
            at = self._trace_time(request.job, now)
            trace = self._market[zone.name]
            lost_at = trace.lost_at(at, request.num_nodes)
            if lost_at < math.inf:
                preempted_at = now + (lost_at - at) / speedup
                notice_seconds = NOTICE_TICKS * trace.tick_seconds / speedup
                notice_at = preempted_at - max(notice_seconds, LEAST_NOTICE_SECONDS)
                if notice_at <= now:
                    raise Refused(Cause.NO_CAPACITY, f"{zone.name} has no spot capacity")
        return Record(
            job=request.job.key,
            region=zone.region.name,
            zone=zone.name,
            mode=request.mode,
            is_probe=request.boot is None,
            num_nodes=request.num_nodes,
            launched_at=now,
            notice_at=notice_at,
            preempted_at=preempted_at,
        )

    def _machines(self, job: JobTag, region: Region) -> list[MachineGroup]:
        groups = []
        for path in (self._root / "machines").glob("*/machine.json"):
            machine = Machine(path.parent)
            record = machine.record()
            if record and (record.job, record.region) == (job.key, region.name):
                groups.append(_group(machine, record))
        return groups

    def _terminate(self, token: str) -> None:
        machine = self._machine(token)
        if machine.folder.exists() and not machine.end():
            machine.destroy(End(time.time()))


def _group(machine: Machine, record: Record) -> MachineGroup:
    token = machine.folder.name
    # Check the process first, because a host that exits normally records its end before that.
    host_died = record.pid is not None and not machine.end() and not machine.owns(record.pid)
    if end := machine.end():
        return MachineGroup(token, State.PREEMPTED if end.preempted else State.ENDED, end.at)
    if host_died:
        return MachineGroup(token, State.ENDED, lingers=True)
    return MachineGroup(token, State.ALIVE)
