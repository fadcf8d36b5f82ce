"""What tasks learn from each other, and from their own earlier runs."""

import asyncio
import json
from dataclasses import replace

import pytest

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.policy.history import Seen
from airflow_skynomad.policy.paper.policy import Paper
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, JobSpec, Result, Try
from chaos.cloud import OUTPUT_URL
from tests.fakes.simulated import HOUR, JOB, Market, SimulatedCloud, Workload


async def submit(world, name, work_hours=1, deadline_hours=2, attempt=None, map_index=-1, **spec):
    return await api.submit(
        world,
        replace(JOB, run_id=name, map_index=map_index),
        JobSpec(
            Program(("job",)),
            work_hours * HOUR,
            poll_seconds=120,
            probe_seconds=1200,
            output_url=OUTPUT_URL,
            **spec,
        ),
        deadline=lambda start: Deadline(start + deadline_hours * HOUR, "the test"),
        attempt=attempt or Try(),
    )


async def run(cloud, name, result=Result.SUCCEEDED, world=None, **task):
    world = world or cloud.world()
    ticket = await submit(world, name, **task)
    assert (await api.drive(world, ticket, cloud.policy)).result is result
    return (await world.journals.load(ticket.job))[0]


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


@pytest.mark.parametrize(
    "runs", ["[NaN, 60, 0]", "[3600, 1e999, 0]", "[3600, -600, 0]", f"[{10**400}, 60, 0]"]
)
async def test_impossible_earlier_runs_are_replaced(runs):
    cloud = three_zones()
    await run(cloud, "first")
    home, [task] = notes(cloud, "tasks")
    home.put(task, f'{{"format": 1, "runs": [{runs}]}}'.encode())
    assert (await run(cloud, "second")).usual_cold_start_seconds is None
    assert [cold_start for _, cold_start, _ in json.loads(home.get(task))["runs"]] == [360]


async def test_a_market_note_with_a_field_more_or_less_keeps_its_history():
    cloud = three_zones()
    await run(cloud, "first")
    home, [market] = notes(cloud, "market")
    zone = {"from": 1, "marks": "-", "probed": 0.0}
    home.put(market, json.dumps({"format": 1, "new": 7, "north-a": zone}).encode())
    assert (await run(cloud, "second")).history["sim/account/north-a/gpu"][0].first_hours < 0


async def test_marks_from_the_far_future_are_dropped():
    cloud = three_zones()
    await run(cloud, "first")
    home, [market] = notes(cloud, "market")
    zone = {"from": 10**6, "marks": "-", "probed": 0, "prober": "", "ran": 10**6, "lost": [10**6]}
    home.put(market, json.dumps({"format": 1, "east-a": zone}).encode())
    await run(cloud, "second")
    entry = json.loads(home.get(market))["east-a"]
    # The two runs are over within three hours, or 18 slots.
    assert (entry["lost"], entry["ran"] < 18, len(entry["marks"]) < 18) == ([], True, True)


async def test_notes_that_never_answer_delay_the_safety_net_by_five_seconds_each():
    class Silent:
        async def read_note(self, key):
            await asyncio.sleep(HOUR)

    cloud = SimulatedCloud([Market("west-a", up=())], Workload(seconds=HOUR))
    await run(cloud, "first", world=replace(cloud.world(), notes=Silent()), deadline_hours=1.2)
    assert cloud.workers[0].launched_at == 5 + 5  # The task's and the market's.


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
    assert second.usual_cold_start_seconds == 900
    assert caplog.text.count("work=1h is far from that. Planning by the runs.") == 1


@pytest.mark.parametrize("slow", [{"seconds": 3 * HOUR}, {"seconds": HOUR, "boot_seconds": 1140}])
async def test_one_slow_run_fails_no_later_one(slow, caplog):
    cloud = SimulatedCloud([Market("west-a")], Workload(**slow))
    await run(cloud, "backfill", deadline_hours=24, if_late="fail")
    cloud.workload = Workload(seconds=HOUR)
    journal = await run(cloud, "nightly", deadline_hours=1.2, if_late="fail")
    assert journal.results.finished_at <= journal.deadline.at
    assert caplog.text.count("Going on, because only earlier runs say so.") == 1


async def test_a_job_that_was_warned_by_earlier_runs_still_fails_once_it_is_late_itself():
    cloud = SimulatedCloud([Market("west-a")], Workload(seconds=3 * HOUR))
    await run(cloud, "first", deadline_hours=24, if_late="fail")
    journal = await run(cloud, "second", Result.LATE, if_late="fail")
    assert journal.started_at + HOUR < journal.verdict.at <= journal.deadline.at + 120


async def test_an_estimate_that_the_user_has_raised_counts_until_a_run_has_measured_it():
    cloud = SimulatedCloud([Market("west-a", up=())], Workload(seconds=HOUR, boot_seconds=60))
    await run(cloud, "first", deadline_hours=3)
    cloud.workload = Workload(seconds=HOUR, boot_seconds=1140)
    task = {"deadline_hours": 3, "cold_start_seconds": 1200, "checkpoint_gb": 200}
    second, third = await run(cloud, "second", **task), await run(cloud, "third", **task)
    assert second.results.finished_at <= second.deadline.at
    assert (second.usual_cold_start_seconds, second.usual_checkpoint_gb) == (1200, 200)
    assert (third.usual_cold_start_seconds, third.usual_checkpoint_gb) == (1140, 100 / 1e9)


@pytest.mark.parametrize(("work_hours", "usual"), [(1, (2 * HOUR, 900)), (1.5, (0, None))])
async def test_a_retry_keeps_what_was_learnt_unless_its_work_has_changed(work_hours, usual):
    cloud = SimulatedCloud([Market("west-a")], Workload(seconds=2 * HOUR, boot_seconds=900))
    await run(cloud, "first", deadline_hours=3)
    world = cloud.world()
    await submit(world, "second", attempt=Try(1, 3))
    ticket = await submit(world, "second", work_hours, attempt=Try(2, 3))
    journal, _ = await world.journals.load(ticket.job)
    assert (journal.usual_work_seconds, journal.usual_cold_start_seconds) == usual


async def test_work_stays_the_floor_however_short_earlier_runs_were():
    cloud = SimulatedCloud([Market("west-a", up=())], Workload(seconds=HOUR))
    await run(cloud, "first", work_hours=4, deadline_hours=5)
    second = await run(cloud, "second", work_hours=4, deadline_hours=5)
    assert second.past[0].launched_at < second.deadline.at - 4 * HOUR


async def test_a_note_with_the_estimates_that_were_given_is_read():
    cloud = three_zones()
    await run(cloud, "first")
    home, [task] = notes(cloud, "tasks")
    home.put(task, b'{"format": 1, "runs": [[3700.0, 45.0, 2e9]], "given": [120.0, 5.0]}')
    journal = await run(cloud, "second", checkpoint_gb=5)
    assert (journal.usual_cold_start_seconds, journal.usual_checkpoint_gb) == (360, 2)


async def test_notes_in_the_first_format_are_read():
    cloud = three_zones()
    await run(cloud, "first")
    (home, [market]), [task] = notes(cloud, "market"), notes(cloud, "tasks")[1]
    zone = {"from": 1, "marks": "-.+", "probed": 0.0, "prober": "x"}
    home.put(market, json.dumps({"format": 1, "north-a": zone}).encode())
    home.put(task, b'{"format": 1, "runs": [[3700.0, 45.0, 2e9]]}')
    journal = await run(cloud, "second")
    assert (journal.usual_work_seconds, journal.usual_checkpoint_gb) == (3700, 2)
    down, up = journal.history["sim/account/north-a/gpu"][:2]
    assert (down.seen, up.first_hours - down.first_hours) == (
        Seen.UNAVAILABLE,
        pytest.approx(1 / 3),
    )
