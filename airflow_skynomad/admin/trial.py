"""Tests an account from end to end, by running a tiny real job and forcing it to move once."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from dataclasses import replace

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.clouds.finding import Finding, Health
from airflow_skynomad.policy.model import Choice, Decision, Mode, Situation, Zone
from airflow_skynomad.scheduler.api import cancel, drive, submit
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Result, Ticket, Try
from airflow_skynomad.scheduler.report.task_log import usd
from airflow_skynomad.scheduler.state.kept_log import log_prefix
from airflow_skynomad.scheduler.world import World

# The agent has already counted the GPUs, and the script checks them from inside the container. It
# exits 0 only if a later machine finds what the first one saved.
SCRIPT = """
if command -v nvidia-smi > /dev/null; then nvidia-smi -L || exit; fi
cd "$SKYNOMAD_CHECKPOINT_DIR"
if [ -e "saved-$SKYNOMAD_NODE_RANK" ]; then echo "The checkpoint arrived"; exit 0; fi
sleep 1; echo saved > "saved-$SKYNOMAD_NODE_RANK"; touch "$SKYNOMAD_COMMIT_FILE"
sleep 86400; exit 1
"""


class ForcedMove:
    """`ForcedMove` is a policy that moves the job once, after its first save.

    It takes the cheapest spot machine, and prefers another region for the second.
    """

    def __init__(self) -> None:
        self._first: Zone | None = None
        self._has_left = False

    def probes(self, situation: Situation) -> Sequence[Zone]:
        return []

    def decide(self, situation: Situation) -> Decision:
        running = situation.running
        if running and not situation.saved_hours:
            self._first = running.offer.zone
        self._has_left |= running is None and situation.saved_hours > 0
        if running and (self._has_left or not situation.saved_hours):
            return Decision()
        if running:
            return Decision([Choice(None, "to prove that the job can move")])
        first = self._first.region if self._first else None
        offers = sorted(
            situation.offers,
            key=lambda o: (o.zone.region == first, o.mode is Mode.ON_DEMAND, o.usd_per_hour),
        )
        return Decision([Choice(offer, "the cheapest for this trial") for offer in offers])


def run_trial(world: World, num_nodes: int, image: str | None = None) -> Finding:
    """Run the trial and return its result. It cleans up however it ends, even on Ctrl-C."""
    return asyncio.run(_trial(world, num_nodes, image))


async def _trial(world: World, num_nodes: int, image: str | None) -> Finding:
    world, timing = replace(world, notes=None), world.fleet.timing
    limit = 2 * timing.boot_seconds
    ticket = await submit(
        world,
        JobId("doctor", "doctor", world.new_id(), "trial"),
        JobSpec(
            Program(("sh", "-c", SCRIPT), image=image),
            work_seconds=10.0,
            cold_start_seconds=timing.patience_seconds,
            poll_seconds=min(2.0, timing.retry_seconds),
            policy="trial",
            num_nodes=num_nodes,
        ),
        deadline=lambda start: Deadline(start + limit, "the trial's time limit"),
        attempt=Try(),
    )
    fix = "The lines above say where it stopped."
    try:
        async with asyncio.timeout(limit):
            outcome = await drive(world, ticket, ForcedMove())
    except TimeoutError:
        return Finding("launch", None, Health.PROBLEM, "the trial ran out of time", fix)
    finally:
        await _clean_up(world, ticket)
    assert outcome
    if outcome.result is not Result.SUCCEEDED:
        return Finding("launch", None, Health.PROBLEM, outcome.message, fix)
    place = "another region" if outcome.summary["migrations"] else "another machine in its region"
    job = f"a job in {image}" if image else "a job"
    cost = usd(float(outcome.summary["cost_usd"] or 0))
    return Finding("launch", None, Health.OK, f"{job} saved, and resumed in {place}, for {cost}")


async def _clean_up(world: World, ticket: Ticket) -> None:
    await cancel(world, ticket, "the trial ended")
    found = await world.journals.load(ticket.job)
    # The home region goes last, because it holds the journal that says where the rest is.
    used = (
        [region for region in found[0].regions_used if region != world.fleet.home] if found else []
    )
    for region in [*used, world.fleet.home]:
        await world.channel.erase(region, f"jobs/{ticket.job}/")
    for prefix in (f"outputs/{ticket.job}/", log_prefix(ticket.job)):
        await world.channel.erase(world.fleet.home, prefix)
