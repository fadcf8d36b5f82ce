"""A resumed job that fails before it saves. Each job here saves hourly, and moves after 3 saves."""

import asyncio
import itertools
import math

import pytest

from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.state.progress import progress
from tests.fakes.simulated import HOUR, Market, SimulatedCloud, Workload


def moving(fails_on, unclean=(), leaves_at=3.6, east=((0, math.inf),)):
    workload = Workload(
        seconds=6 * HOUR,
        save_every=HOUR,
        saves_when_asked=False,
        fails_on=lambda seconds: seconds / HOUR in fails_on,
        is_clean=lambda seconds: seconds / HOUR not in unclean,
    )
    markets = [Market("west-a", 1.0, up=((0, leaves_at),)), Market("east-a", 2.0, up=east)]
    return SimulatedCloud([*markets, Market("north-a", 3.0)], workload)


def starts(cloud):
    return [m.restored_seconds / HOUR for m in cloud.workers if m.restored_seconds is not None]


async def test_the_snapshot_before_is_brought_from_its_region_and_tried(caplog):
    cloud = moving(fails_on={3})
    assert (await cloud.run()).result is Result.SUCCEEDED
    assert starts(cloud) == [0, 3, 2]
    assert caplog.text.count("Trying once from an older snapshot, with 2h of work") == 1
    assert caplog.text.count("Copied the checkpoint west -> east") == 2


@pytest.mark.parametrize(
    ("unclean", "leaves_at", "expected", "result"),
    [
        ({2, 3}, 3.6, [0, 3, 1], Result.SUCCEEDED),
        ({1, 2, 3}, 3.6, [0, 3, 2], Result.SUCCEEDED),
        ({1}, 1.6, [0, 1, 0], Result.SUCCEEDED),
        ((), 1.6, [0, 1], Result.FAILED),
    ],
)
async def test_which_is_tried(unclean, leaves_at, expected, result):
    cloud = moving({expected[1]}, unclean, leaves_at)
    assert (await cloud.run()).result is result
    assert starts(cloud) == expected


async def test_a_bug_in_the_job_costs_no_checkpoint_and_one_more_machine_in_all():
    cloud = moving(fails_on={2, 3})
    outcome = await cloud.run(attempt=(1, 2))
    assert (outcome.result, starts(cloud)) == (Result.FAILED, [0, 3, 2])
    assert "exited with code 1" in outcome.message
    assert (await cloud.run(attempt=(2, 2))).result is Result.FAILED
    assert starts(cloud) == [0, 3, 2, 3]
    cloud.workload.fails_on = lambda seconds: False
    assert (await cloud.run(attempt=(3, 2))).result is Result.SUCCEEDED
    assert starts(cloud) == [0, 3, 2, 3, 3]


async def test_a_clear_may_fall_back_again():
    cloud = moving(fails_on={2, 3})
    await cloud.run()
    cloud.workload.fails_on = lambda seconds: seconds == 3 * HOUR
    assert (await cloud.run(attempt=(2, 1))).result is Result.SUCCEEDED
    assert starts(cloud) == [0, 3, 2, 3, 2]


async def test_a_job_that_fails_after_saving_is_not_tried_again():
    cloud = moving(fails_on=())
    cloud.workload.exit_code = 3
    assert (await cloud.run()).result is Result.FAILED
    assert starts(cloud) == [0, 3]


async def test_a_preemption_does_not_use_up_the_try():
    cloud = moving(fails_on={3}, east=((0, 4.3),))
    assert (await cloud.run()).result is Result.SUCCEEDED
    assert starts(cloud) == [0, 3, 2, 2]


async def test_only_the_older_counts_as_saved_while_the_newest_stays_first_in_the_journal():
    cloud, seen = moving(fails_on={3}), []

    async def look(journal):
        if journal.saved:
            first = journal.saved[0].checkpoint.work_seconds
            seen.append((first / HOUR, progress(journal).saved_seconds / HOUR))

    await api.drive(cloud.world(), await cloud.submit(), cloud.policy, look)
    changes = [each for each, _ in itertools.groupby(seen)]
    assert changes[:5] == [(1, 1), (2, 2), (3, 3), (3, 2), (3, 3)]


async def test_a_damaged_older_one_leaves_the_newest_in_place():
    cloud = moving(fails_on={3})
    driver = cloud.drive(await cloud.submit())
    await asyncio.sleep(3.5 * HOUR)
    west = cloud.stores[cloud.regions[0]]
    west.delete([each.key for each in west.list("") if each.key.endswith("-7200.0/blob")])
    assert (await driver).result is Result.FAILED
    assert [each.checkpoint.work_seconds for each in (await cloud.journal()).saved] == [3 * HOUR]


async def test_a_new_driver_at_every_step_tries_once():
    cloud = moving(fails_on={2, 3})
    ticket = await cloud.submit(poll_seconds=120)

    async def give_up(journal):
        if not journal.is_done:
            raise InterruptedError

    while not (await cloud.journal()).is_done:
        try:
            await api.drive(cloud.world(), ticket, cloud.policy, give_up)
        except InterruptedError:
            await asyncio.sleep(120)
    assert starts(cloud) == [0, 3, 2]
    assert (await cloud.journal()).resumable[0].checkpoint.work_seconds == 3 * HOUR
