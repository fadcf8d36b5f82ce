"""Drivers that die, double up and are replaced."""

import asyncio
from dataclasses import replace

import pytest

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Result, Try
from airflow_skynomad.simulation.clock import virtual_now
from chaos.cloud import OUTPUT_URL
from tests.fakes.simulated import HOUR, JOB, Market, SimulatedCloud, Workload


class Killed(BaseException):
    """The driver's process dies, with no chance to tidy up."""


@pytest.fixture
def cloud():
    return SimulatedCloud([Market("west-a")], Workload(seconds=3 * HOUR))


def once(cloud, name, *, after=None, before=None):
    """Make the next call of a cloud's method raise, or wait, before or after it takes effect."""
    method = getattr(cloud, name)

    async def faulty(*arguments):
        setattr(cloud, name, method)
        if before:
            await before()
        result = await method(*arguments)
        if after:
            await after()
        return result

    setattr(cloud, name, faulty)


async def die():
    raise Killed


@pytest.mark.parametrize("moment", ["before", "after"])
async def test_a_driver_that_dies_in_a_launch_leaves_exactly_one_machine(cloud, moment):
    ticket = await cloud.submit()
    once(cloud, "launch", **{moment: die})
    with pytest.raises(Killed):
        await cloud.drive(ticket)
    outcome = await cloud.drive(ticket)
    assert outcome.result is Result.SUCCEEDED
    assert len(cloud.workers) == 1


async def test_two_drivers_at_once_share_one_machine_and_one_outcome(cloud):
    ticket = await cloud.submit()
    first, second = await asyncio.gather(cloud.drive(ticket), cloud.drive(ticket))
    assert first == second
    assert len(cloud.workers) == 1


async def test_a_driver_that_lost_its_lease_touches_no_machine(cloud):
    old = await cloud.submit(attempt=(1, 1))
    stalled = cloud.drive(old)
    await asyncio.sleep(HOUR)
    once(cloud, "machines", before=lambda: asyncio.sleep(HOUR))
    await asyncio.sleep(60)
    cloud.workers[0].is_hung = True
    successor = cloud.drive(await cloud.submit(attempt=(2, 1)))

    assert await stalled is None
    assert cloud.alive == [cloud.workers[1]]
    assert (await successor).result is Result.SUCCEEDED
    assert len(cloud.workers) == 2


async def test_a_machine_works_on_with_no_driver_and_ends_itself(cloud):
    ticket = await cloud.submit()
    driver = cloud.drive(ticket)
    await asyncio.sleep(60)
    driver.cancel()
    await asyncio.sleep(20 * HOUR)
    assert not cloud.alive
    summary = (await cloud.drive(ticket)).summary
    assert summary["deadline_met"]
    assert summary["cost_usd"] == pytest.approx(3.1)


async def test_an_abandoned_machine_ends_at_its_hard_limit(cloud):
    cloud.workload.seconds = 100 * HOUR
    driver = cloud.drive(await cloud.submit(deadline_hours=6, work_seconds=3 * HOUR))
    await asyncio.sleep(60)
    driver.cancel()
    await asyncio.sleep(50 * HOUR)
    assert cloud.workers[0].ended_at == 7 * HOUR


async def test_a_journal_write_whose_answer_is_lost_does_not_lose_the_lease(cloud):
    ticket, store = await cloud.submit(), cloud.stores[cloud.regions[0]]
    driver, swap = cloud.drive(ticket), store.swap
    await asyncio.sleep(60)

    def swap_then_time_out(key, *arguments):
        store.swap = swap
        swap(key, *arguments)
        raise TimeoutError

    store.swap = swap_then_time_out
    assert (await driver).result is Result.SUCCEEDED
    assert (await cloud.journal()).epoch == 2  # Submitting, and then the one driver.


async def test_cancel_ends_the_machine_and_a_retry_resumes_with_the_same_deadline(cloud):
    ticket = await cloud.submit(attempt=(1, 1))
    driver = cloud.drive(ticket)
    await asyncio.sleep(HOUR)
    await api.cancel(cloud.world(), ticket, "marked failed")
    assert not cloud.alive
    assert (await driver).result is Result.CANCELLED

    await cloud.run(attempt=(2, 1))
    assert cloud.workers[1].restored_seconds == 3000
    assert (await cloud.journal()).deadline.at == 15 * HOUR


async def test_an_old_try_cannot_cancel_its_successor(cloud):
    old = await cloud.submit(attempt=(1, 0))
    driver = cloud.drive(await cloud.submit(attempt=(2, 1)))
    await asyncio.sleep(HOUR)
    await api.cancel(cloud.world(), old, "cleared")
    assert (await driver).result is Result.SUCCEEDED
    assert len(cloud.workers) == 1


async def test_clearing_a_task_that_succeeded_starts_afresh(cloud):
    await cloud.run()
    cleared_at = virtual_now()
    outcome = await cloud.run(attempt=(2, 1))
    assert [machine.restored_seconds for machine in cloud.workers] == [0, 0]
    assert outcome.summary["cost_usd"] == pytest.approx(3.1)
    assert (await cloud.journal()).deadline.at == cleared_at + 15 * HOUR


async def test_a_retry_after_success_does_not_run_the_job_again(cloud):
    first = await cloud.run(attempt=(1, 1))
    assert await cloud.run(attempt=(2, 1)) == first
    assert len(cloud.workers) == 1


def test_staging_and_production_are_different_jobs():
    staging, production = (JobId(name, "Nightly é", "run", "train") for name in ("a", "b"))
    assert staging.key != production.key
    assert staging.key.startswith("nightly-train-")


async def test_a_retry_of_a_job_that_has_delivered_names_the_place_of_its_results():
    cloud = SimulatedCloud([Market("west-a")])
    world, spec = cloud.world(), JobSpec(Program(("job",)), 4 * HOUR)
    for number, url in (1, OUTPUT_URL), (2, None):
        ticket = await api.submit(
            world,
            JOB,
            replace(spec, output_url=url),
            deadline=lambda start: Deadline(start + 24 * HOUR, "the test"),
            attempt=Try(number, 2),
        )
        outcome = await api.drive(world, ticket, cloud.policy)
        assert (outcome.result, outcome.summary["output_url"]) == (Result.SUCCEEDED, OUTPUT_URL)


async def test_two_who_cancel_at_once_both_finish():
    cloud = SimulatedCloud([Market("west-a")])
    ticket, terminate = await cloud.submit(), cloud.terminate
    driver = asyncio.create_task(api.drive(cloud.world(), ticket, cloud.policy))
    await asyncio.sleep(HOUR)
    driver.cancel()

    async def slowly(*arguments):
        await asyncio.sleep(2)
        await terminate(*arguments)

    async def cancel(after):
        await asyncio.sleep(after)
        await api.cancel(cloud.world(), ticket, "the task timed out")

    cloud.terminate = slowly
    await asyncio.wait_for(asyncio.gather(cancel(0), cancel(1)), 60)
    assert (await cloud.journal()).is_done
