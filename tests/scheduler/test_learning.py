"""What tasks learn from each other, and from their own earlier runs."""

import asyncio
import json
from dataclasses import replace

import pytest

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.policy.history import Seen
from airflow_skynomad.policy.paper import Paper
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, JobSpec, Result, Try
from chaos.cloud import OUTPUT_URL
from tests.fakes.simulated import HOUR, JOB, Market, SimulatedCloud, Workload


async def run(cloud, name, work_hours=1, deadline_hours=2, **job):
    world, job = cloud.world(), replace(JOB, run_id=name, **job)
    ticket = await api.submit(
        world,
        job,
        JobSpec(
            Program(("job",)),
            work_hours * HOUR,
            poll_seconds=120,
            probe_seconds=1200,
            output_url=OUTPUT_URL,
        ),
        deadline=lambda start: Deadline(start + deadline_hours * HOUR, "the test"),
        attempt=Try(),
    )
    outcome = await api.drive(world, ticket, cloud.policy)
    assert outcome.result is Result.SUCCEEDED
    return (await world.journals.load(job.key))[0]


def three_zones(**more):
    markets = [Market("west-a", 1.0, up=((0, 0.5),)), Market("east-a", 2), Market("north-a", 3)]
    return SimulatedCloud(markets, Workload(seconds=HOUR), **more)


def notes(cloud, kind):
    home = cloud.stores[cloud.regions[0]]
    return home, [entry.key for entry in home.list(f"notes/{kind}/")]


async def test_a_hundred_tasks_send_at_most_twice_the_probes_of_one():
    async def probes(tasks):
        cloud = three_zones(policy=Paper())

        async def task(index):
            await asyncio.sleep(3 * index)
            await run(cloud, "run", map_index=index)

        await asyncio.gather(*map(task, range(tasks)))
        return len(cloud.by_token) - len(cloud.workers)

    alone = await probes(1)
    assert alone >= 4
    assert await probes(100) <= 2 * alone


async def test_a_job_starts_with_what_earlier_ones_saw():
    cloud = three_zones()
    await run(cloud, "first")
    spans = (await run(cloud, "second")).history["sim/account/west-a/gpu"]
    assert [span.seen for span in spans if span.first_hours < 0][:2] == [
        Seen.AVAILABLE,
        Seen.UNAVAILABLE,
    ]


async def test_the_shared_history_forgets_after_three_days():
    cloud = three_zones()
    await run(cloud, "first")
    await asyncio.sleep(80 * HOUR)
    journal = await run(cloud, "second")
    assert min(spans[0].first_hours for spans in journal.history.values()) > -1


@pytest.mark.parametrize("damage", [b"", b"[1]", b'{"format": 1, "west-a": 3, "runs": [[1]]}'])
async def test_damaged_notes_lose_only_the_knowledge(damage):
    cloud = three_zones()
    await run(cloud, "first")
    home, [market] = notes(cloud, "market")
    for key in [market, *notes(cloud, "tasks")[1]]:
        home.put(key, damage)
    await run(cloud, "second")
    assert "+" in json.loads(home.get(market))["east-a"]["marks"]


async def test_the_notes_of_a_later_release_are_left_alone():
    cloud = three_zones()
    await run(cloud, "first")
    home, [market] = notes(cloud, "market")
    home.put(market, b'{"format": 2}')
    await run(cloud, "second")
    assert home.get(market) == b'{"format": 2}'


async def test_a_task_learns_its_cold_start_and_that_it_outlasts_its_estimate(caplog):
    cloud = SimulatedCloud([Market("west-a", up=())], Workload(seconds=2 * HOUR, boot_seconds=900))
    first = await run(cloud, "first", deadline_hours=3)
    second = await run(cloud, "second", deadline_hours=3)
    assert first.results.finished_at > first.deadline.at
    assert second.results.finished_at <= second.deadline.at
    assert second.spec.cold_start_seconds == 900
    assert caplog.text.count("work=1h is far from that. Planning by the runs.") == 1


async def test_work_stays_the_floor_however_short_earlier_runs_were():
    cloud = SimulatedCloud([Market("west-a", up=())], Workload(seconds=HOUR))
    await run(cloud, "first", work_hours=4, deadline_hours=5)
    second = await run(cloud, "second", work_hours=4, deadline_hours=5)
    assert second.past[0].launched_at < second.deadline.at - 4 * HOUR


async def test_notes_in_the_first_format_are_read():
    cloud = three_zones()
    await run(cloud, "first")
    (home, [market]), [task] = notes(cloud, "market"), notes(cloud, "tasks")[1]
    zone = {"from": 1, "marks": "-.+", "probed": 0.0, "prober": "x"}
    home.put(market, json.dumps({"format": 1, "north-a": zone}).encode())
    home.put(task, b'{"format": 1, "runs": [[3700.0, 45.0, 2e9]]}')
    journal = await run(cloud, "second")
    assert (journal.usual_work_seconds, journal.spec.checkpoint_gb) == (3700, 2)
    down, up = journal.history["sim/account/north-a/gpu"][:2]
    assert (down.seen, up.first_hours - down.first_hours) == (
        Seen.UNAVAILABLE,
        pytest.approx(1 / 3),
    )
