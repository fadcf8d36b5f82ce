"""Jobs that stop showing progress, or stop saving."""

import asyncio
import math
from dataclasses import replace

import pytest

from airflow_skynomad.agent.protocol import Stage, Status
from airflow_skynomad.page.from_journal import view_of
from airflow_skynomad.page.render import run_page
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.observe.gang_status import merge_statuses
from tests.fakes.simulated import HOUR, Market, SimulatedCloud, Workload


def stalling(*after_seconds, **workload):
    """Each machine's job stalls so long after its start, until the list runs out."""
    cloud = SimulatedCloud([Market("west-a")], Workload(**{"seconds": 2 * HOUR} | workload))
    delays = iter(after_seconds)

    def admit(machine):
        def at(moment):
            if moment == "start" and (delay := next(delays, None)) is not None:
                asyncio.get_running_loop().call_later(delay, machine.stall)

        machine.on_moment = at

    cloud.on_launch = admit
    return cloud


async def test_the_log_and_the_page_tell_of_a_stall_and_of_its_end(caplog):
    cloud = stalling(900)
    driver = cloud.drive(await cloud.submit())
    await asyncio.sleep(360 + 900 + 1700)
    assert "stalled" not in caplog.text + run_page(view_of(await cloud.journal()))
    await asyncio.sleep(600)
    assert caplog.text.count("seems stalled: no output, no file change and no progress") == 1
    assert "Stalled in west-a" in run_page(view_of(await cloud.journal()))
    cloud.workers[0].stalled_at = None
    assert (await driver).result is Result.SUCCEEDED
    assert (caplog.text.count("no longer stalled"), len(cloud.workers)) == (1, 1)
    page = run_page(view_of(await cloud.journal()))
    assert "when it went on" in page
    assert "Stalled in" not in page


@pytest.mark.parametrize(("limit", "ends_after"), [(300, 1200), (HOUR, 4500), (None, 4 * HOUR)])
async def test_the_machine_is_replaced_at_the_timeout_or_at_twice_the_work(limit, ends_after):
    cloud = stalling(900)
    assert (await cloud.run(stall_seconds=limit)).result is Result.SUCCEEDED
    first, second = cloud.workers
    assert first.ended_at == pytest.approx(360 + ends_after, abs=90)
    assert second.restored_seconds == pytest.approx(900, abs=20)


@pytest.mark.parametrize("limit", [None, 600])
async def test_three_stalls_with_nothing_saved_fail_the_task(limit):
    cloud = stalling(700, *[5] * 9, saves_when_asked=False)
    outcome = await cloud.run(deadline_hours=3, stall_seconds=limit)
    assert outcome.result is Result.FAILED
    assert "stalled 3 times with nothing new saved" in outcome.message
    assert len(cloud.workers) == (3 if limit else 4)  # The safety net's move is no stall.
    assert (await cloud.journal()).saved[0].checkpoint.work_seconds == 600
    assert not cloud.alive


async def test_stalls_with_saves_between_them_do_not():
    cloud = stalling(*[700] * 5)
    assert (await cloud.run(stall_seconds=600)).result is Result.SUCCEEDED
    assert len(cloud.workers) == 6


async def test_the_absence_of_a_driver_is_no_stall(caplog):
    cloud = stalling(seconds=5 * HOUR)
    ticket = await cloud.submit(stall_seconds=600)
    driver = cloud.drive(ticket)
    await asyncio.sleep(HOUR)
    driver.cancel()
    await asyncio.sleep(3 * HOUR)
    assert (await cloud.drive(ticket)).result is Result.SUCCEEDED
    assert (len(cloud.workers), "stalled" in caplog.text) == (1, False)


def test_a_gang_is_as_quiet_as_its_liveliest_running_rank():
    quiet = Status(Stage.RUNNING, 1.0, 0.0, 10.0, quiet_seconds=5000, idle_seconds=5000)
    lively = replace(quiet, work_seconds=5010, quiet_seconds=2, idle_seconds=0)
    gang = merge_statuses([quiet, lively])
    assert (gang.quiet_seconds, gang.idle_seconds, gang.work_seconds) == (2, 0, 5010)
    finished = replace(lively, quiet_seconds=None)
    assert merge_statuses([quiet, finished]).quiet_seconds == 5000


def test_a_quiet_rank_is_not_stalled_the_moment_that_the_lively_one_ends():
    quiet = Status(Stage.RUNNING, 5000.0, 0.0, 10.0, quiet_seconds=5000, idle_seconds=5000)
    last = merge_statuses([quiet, replace(quiet, quiet_seconds=2, idle_seconds=0)])
    later = replace(quiet, at=5015.0, quiet_seconds=5015, idle_seconds=5015)
    gang = merge_statuses([later, replace(later, quiet_seconds=None)], last)
    assert (gang.quiet_seconds, gang.idle_seconds) == (17, 15)


async def test_saves_that_stop_are_warned_of_once(caplog):
    cloud = stalling(seconds=10 * HOUR)
    driver = cloud.drive(await cloud.submit(deadline_hours=30))
    await asyncio.sleep(360 + HOUR + 100)
    cloud.workload.save_every = math.inf
    await asyncio.sleep(1500)
    assert "no checkpoint" not in caplog.text
    await driver
    assert caplog.text.count("has saved no checkpoint since 1h into its work") == 1


async def test_saves_that_are_rare_but_regular_are_not(caplog):
    await stalling(seconds=10 * HOUR, save_every=2 * HOUR).run(deadline_hours=30)
    assert "no checkpoint since" not in caplog.text
