"""A job on two kinds of GPU, the second at twice the price, in the real loop."""

import asyncio

import pytest

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.clouds.machine_types import MachineType
from airflow_skynomad.policy.registry import load_policy
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Result, Try
from airflow_skynomad.scheduler.state.speeds import measured_speeds
from airflow_skynomad.simulation.clock import virtual_now
from chaos.cloud import OUTPUT_URL
from tests.fakes.simulated import HOUR, Market, SimulatedCloud, Workload

TYPES = [
    MachineType("small", "L4", 1, 24, 4, 16, "x86_64", {}),
    MachineType("large", "A100", 1, 40, 12, 85, "x86_64", {}),
]


def cloud_of(large_speed, policy="forecast", reports=True, **market):
    markets = [
        Market("west-a", 1.0, 4.0, machine_type="small", **market),
        Market("west-b", 2.0, 8.0, machine_type="large", **market),
    ]
    workload = Workload(reports_fraction=reports, speeds={"large": large_speed})
    return SimulatedCloud(markets, workload, load_policy(policy))


def work_on(cloud, machine_type):
    own = [m for m in cloud.workers if m.request.zone.machine_type == machine_type]
    return sum(m.work_seconds - (m.restored_seconds or 0) for m in own) / cloud.workload.seconds


@pytest.mark.parametrize("policy", ["forecast", "paper"])
@pytest.mark.parametrize(("speed", "cheaper"), [(0.5, "small"), (1.2, "small"), (4.0, "large")])
async def test_it_settles_on_the_gpu_that_is_cheaper_for_its_work(policy, speed, cheaper):
    cloud = cloud_of(speed, policy)
    outcome = await cloud.run(machine_types={"": TYPES})
    assert (outcome.result, virtual_now() < 15 * HOUR) == (Result.SUCCEEDED, True)
    assert cloud.workers[-1].request.zone.machine_type == cheaper
    assert work_on(cloud, cheaper) > 0.8
    measured = measured_speeds(await cloud.journal())
    assert measured == pytest.approx({"L4-24GB:1": 1.0, "A100-40GB:1": speed}, rel=0.06)


@pytest.mark.parametrize("reports", [True, False])
@pytest.mark.parametrize("deadline_hours", [10.5, 12, 15, 35])
@pytest.mark.parametrize("up", [(), ((0, 1), (3, 5)), ((0, 99),)])
async def test_a_gpu_that_is_far_slower_than_its_price_says_makes_no_job_late(
    reports, deadline_hours, up
):
    cloud = cloud_of(0.2, reports=reports, up=up)
    outcome = await cloud.run(deadline_hours, machine_types={"": TYPES})
    assert outcome.result is Result.SUCCEEDED
    assert cloud.workers[-1].ended_at <= deadline_hours * HOUR


async def run_again(cloud, run, deadline_hours=15):
    """The task's next run, with 10 hours as its `work`. Returns the machines that it had."""
    before, world = len(cloud.workers), cloud.world()
    ticket = await api.submit(
        world,
        JobId("test", "dag", run, "task"),
        JobSpec(Program(("job",)), 10 * HOUR, output_url=OUTPUT_URL, machine_types={"": TYPES}),
        deadline=lambda start: Deadline(start + deadline_hours * HOUR, "the test"),
        attempt=Try(),
    )
    await asyncio.create_task(api.drive(world, ticket, cloud.policy))
    return cloud.workers[before:]


async def test_the_next_run_starts_on_the_gpu_that_proved_cheaper():
    cloud = cloud_of(4.0)
    await run_again(cloud, "first")
    machines = await run_again(cloud, "second")
    assert [each.request.zone.machine_type for each in machines] == ["large"]


async def test_a_short_run_does_not_make_the_next_late_that_needs_all_of_its_work():
    cloud = cloud_of(1.2, up=((0, 6),))
    cloud.workload.seconds = 5 * HOUR
    await run_again(cloud, "short")
    await asyncio.sleep(7 * HOUR - virtual_now())
    cloud.workload.seconds = 10 * HOUR
    machines = await run_again(cloud, "whole")
    assert machines[-1].ended_at <= (7 + 15) * HOUR


async def test_padded_work_does_not_flatter_a_gpu_that_a_silent_job_tried():
    cloud = cloud_of(1.5, reports=False)
    cloud.workload.seconds = 5 * HOUR
    runs = [await run_again(cloud, run, deadline_hours=30) for run in "abc"]
    types = [[each.request.zone.machine_type for each in run] for run in runs]
    assert types == [["small"], ["large"], ["small"]]


async def test_the_work_between_saves_is_known_on_a_gpu_of_unknown_speed():
    cloud = cloud_of(4.0)
    cloud.workload.save_every, cloud.workload.follows_requests = HOUR, False
    await cloud.run(machine_types={"": TYPES})
    assert cloud.workers[-1].request.zone.machine_type == "large"
    assert (await cloud.journal()).unsaved_seconds == pytest.approx(HOUR, rel=0.1)


async def test_a_clear_forgets_the_pace_of_the_code_before_it():
    cloud = cloud_of(1.0, up=((0, 3),))
    ticket = await cloud.submit(30, machine_types={"": TYPES})
    driving = cloud.drive(ticket)
    await asyncio.sleep(3 * HOUR)
    driving.cancel()
    await api.cancel(cloud.world(), ticket, "cleared")
    cloud.workload.speeds, start = {"small": 0.5, "large": 0.5}, virtual_now()
    await cloud.run(20, attempt=(2, 1), work_seconds=20 * HOUR, machine_types={"": TYPES})
    assert cloud.workers[-1].ended_at <= start + 20 * HOUR
