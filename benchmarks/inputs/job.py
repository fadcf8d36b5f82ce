"""`python -m benchmarks.inputs.job <case>` runs one job through the real loop.

It prints what it has measured, as JSON.
"""

from __future__ import annotations

import asyncio
import contextlib
import json
import re
import resource
import sys
import tempfile
import time
from dataclasses import asdict
from pathlib import Path

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.clouds.interface import Timing
from airflow_skynomad.policy.model import Choice, Decision, Situation, Zone
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Result, Try
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.scheduler.storage.buckets import real_world
from benchmarks.inputs.case import USER_BUCKET, Case, Measured
from benchmarks.inputs.cloud import SCHEMES, LoopbackCloud

POLL_SECONDS = 1.0
TICK_SECONDS = 0.02


class _FirstOffer:
    """This policy takes the first offer, and records the time that is reserved for moving data."""

    def __init__(self) -> None:
        self.estimates: list[float] = []

    def probes(self, situation: Situation) -> list[Zone]:
        return []

    def decide(self, situation: Situation) -> Decision:
        timing = Timing()
        others = timing.patience_seconds + timing.allowance_seconds
        self.estimates.append(situation.job.recovery_hours * 3600 - others)
        return Decision([] if situation.running else [Choice(situation.offers[0], "the only one")])


class _Gauges:
    """This class samples the event loop's lag and the agent's peak memory."""

    def __init__(self, cloud: LoopbackCloud) -> None:
        self.lag_seconds, self.agent_bytes = 0.0, 0
        self._cloud = cloud

    async def watch(self) -> None:
        while True:
            due_at = time.monotonic() + TICK_SECONDS
            await asyncio.sleep(TICK_SECONDS)
            self.lag_seconds = max(self.lag_seconds, time.monotonic() - due_at)
            for agent in self._cloud.agents.values():
                self.agent_bytes = max(self.agent_bytes, peak_bytes(agent.pid))


async def measure(case: Case, folder: Path) -> Measured:
    clouds, policy, report = _clouds(case, folder), _FirstOffer(), folder / "report"
    is_outputs, bucket = case.route == "outputs", f"{SCHEMES[case.cloud]}://{USER_BUCKET}"
    argv = sys.executable, "-m", "benchmarks.inputs.command", json.dumps(asdict(case)), str(report)
    spec = JobSpec(
        Program(argv, env={"PYTHONPATH": str(Path(__file__).parents[2])}),
        work_seconds=3600,
        poll_seconds=POLL_SECONDS,
        inputs={} if is_outputs else {"data": f"{bucket}/in"},
        output_url=f"{bucket}/out",
    )
    for cloud in clouds:  # A triggerer has made its clients long before.
        cloud.store(cloud.regions[0]).size("none")
    done_at, steps_since_save = 0.0, 0

    async def on_step(journal: Journal) -> None:
        nonlocal steps_since_save
        steps_since_save += bool(journal.saved)
        if steps_since_save == 3:  # By now the heartbeat has told of the outputs.
            report.with_name("saved").touch()

    world, gauges = real_world(clouds, lambda _: None), _Gauges(clouds[-1])
    watching, began_at = asyncio.create_task(gauges.watch()), time.time()
    began_cpu_seconds = time.process_time()
    try:
        ticket = await api.submit(
            world,
            JobId("benchmark", "dag", "run", "task"),
            spec,
            deadline=lambda start: Deadline(start + 10**6, "the benchmark"),
            attempt=Try(),
        )
        driving = asyncio.create_task(api.drive(world, ticket, policy, on_step))
        # Stop the clock when the job is done, before its clean-up.
        while not (driving.done() or done_at):
            await asyncio.sleep(TICK_SECONDS)
            if is_outputs and report.exists():
                found = await world.journals.load(ticket.job)
                done_at = time.time() if found and found[0].is_done else 0.0
        outcome = await driving
    finally:
        watching.cancel()
        for agent in clouds[-1].agents.values():
            agent.kill()
            agent.wait()
    if not outcome or outcome.result is not Result.SUCCEEDED:
        sys.exit(f"The job did not succeed: {outcome}")
    at = float(report.read_text())
    if is_outputs:
        target = clouds[0].open(f"{bucket}/out")
        sizes = [entry.size for entry in target.list("")] if target else []
        if sizes != [case.file_bytes] * case.files:
            sys.exit(f"{len(sizes)} of {case.files} outputs were delivered")
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return Measured(
        (done_at or time.time()) - at if is_outputs else at - began_at,
        policy.estimates[-1 if is_outputs else 0],
        time.process_time() - began_cpu_seconds,
        children.ru_utime + children.ru_stime,
        peak_bytes("self"),
        gauges.agent_bytes,
        gauges.lag_seconds,
    )


def _clouds(case: Case, folder: Path) -> list[LoopbackCloud]:
    """Return the cloud of the user's bucket first, and that of the machine last."""

    def cloud(name: str, regions: list[str], sells_in: str | None) -> LoopbackCloud:
        return LoopbackCloud(name, regions, sells_in, folder, has_key=case.has_key)

    if case.route == "other-cloud":
        [other] = SCHEMES.keys() - {case.cloud}
        return [cloud(case.cloud, ["near"], None), cloud(other, ["far"], "far")]
    regions = ["near", "far"] if case.route == "other-region" else ["near"]
    return [cloud(case.cloud, regions, regions[-1])]


def peak_bytes(pid: int | str) -> int:
    with contextlib.suppress(OSError):
        if found := re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text()):
            return int(found[1]) * 1024
    return 0


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="skynomad-inputs-") as scratch:
        measured = asyncio.run(measure(Case(**json.loads(sys.argv[1])), Path(scratch)))
    print(json.dumps(asdict(measured)))
