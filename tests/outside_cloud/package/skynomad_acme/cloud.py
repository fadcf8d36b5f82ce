"""Each launch is a folder, in which files tell its machines what to do."""

import asyncio
import json
import subprocess
import sys
import time
from pathlib import Path

from airflow_skynomad.cloud_api import (
    Cause,
    MachineGroup,
    Mode,
    NamedBucket,
    Quote,
    Refused,
    Region,
    State,
    Tagged,
    Timing,
    Zone,
)

REGIONS = ("east", "west")
PRICES = {Mode.SPOT: 1.0, Mode.ON_DEMAND: 3.0}
MACHINE = Path(__file__).with_name("machine.py")


def launches(folder):
    """Yield the folder and the tags of every launch."""
    for path in sorted(Path(folder).glob("launches/*/tags.json")):
        yield path.parent, json.loads(path.read_text())


def running(launch):
    """Count the machines of a launch that have not ended."""
    return len(list(launch.glob("*/running")))


def end(launch):
    """Tell the machines of a launch to end, and wait until they have."""
    (launch / "end").touch()
    limit = time.monotonic() + 30
    while running(launch):
        if time.monotonic() > limit:
            raise TimeoutError(f"The launch {launch.name} did not end.")
        time.sleep(0.05)


class AcmeCloud(NamedBucket):
    timing = Timing()

    def __init__(self, placement):
        regions = [Region("acme", placement.folder, name) for name in REGIONS]
        super().__init__(placement.bucket, regions)
        self._folder = Path(placement.folder)
        self._zones = [Zone(each, f"{each.name}-a", placement.machine_type) for each in regions]

    async def quotes(self, job):
        return [Quote(zone, mode, usd) for zone in self._zones for mode, usd in PRICES.items()]

    async def launch(self, request):
        await asyncio.to_thread(self._launch, request)

    async def machines(self, job, region):
        return await asyncio.to_thread(self._machines, job, region)

    async def terminate(self, region, token):
        await asyncio.to_thread(self._terminate, region, token)

    def tagged(self, region):
        return [
            Tagged(tags["job"], launch.name, tags["at"], False)
            for launch, tags in self._launches(region)
            if running(launch)
        ]

    def _launches(self, region):
        return [each for each in launches(self._folder) if each[1]["region"] == region.name]

    def _launch(self, request):
        launch = self._folder / "launches" / request.token
        region, is_spot = request.zone.region.name, request.mode is Mode.SPOT
        if launch.exists():
            return
        if is_spot and (self._folder / f"{region}.full").exists():
            raise Refused(Cause.NO_CAPACITY, f"Acme has no spot machines in {region}.")
        launch.mkdir(parents=True)
        for number in range(request.num_nodes):
            home = launch / str(number)
            (home / "disk").mkdir(parents=True)
            command = self.agent_command(request, str(home / "disk")) if request.boot else []
            subprocess.run([sys.executable, "-I", MACHINE, home, *command], check=True)
        tags = {"job": request.job.key, "region": region, "is_spot": is_spot}
        tags |= {"nodes": request.num_nodes, "at": time.time()}
        (launch / "tags.new").write_text(json.dumps(tags))
        (launch / "tags.new").rename(launch / "tags.json")

    def _machines(self, job, region):
        groups = []
        for launch, tags in self._launches(region):
            if tags["job"] != job.key:
                continue
            count = running(launch)
            if count == tags["nodes"]:
                groups.append(MachineGroup(launch.name, State.ALIVE))
            else:
                state = State.PREEMPTED if (launch / "notice").exists() else State.ENDED
                groups.append(MachineGroup(launch.name, state, lingers=count > 0))
        return groups

    def _terminate(self, region, token):
        for launch, _ in self._launches(region):
            if launch.name == token:
                end(launch)
