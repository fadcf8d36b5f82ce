"""Jobs that take longer than `work` says. A machine boots in 6 minutes."""

import asyncio
import math

import pytest

from airflow_skynomad.policy.forecast.policy import Forecast
from airflow_skynomad.scheduler.state.progress import progress
from tests.fakes.simulated import HOUR, Market, SimulatedCloud, Workload
from tests.scheduler.sharing.test_learning import run as run_named

DRY = [Market("west-a", up=())]


async def finish(cloud, work_hours, deadline_hours, **spec):
    await cloud.run(deadline_hours, work_seconds=work_hours * HOUR, poll_seconds=120, **spec)
    return await cloud.journal()


def is_on_time(journal):
    return journal.results.finished_at <= journal.deadline.at


@pytest.mark.parametrize(("error", "on_time"), [(0.15, True), (0.0, False)])
async def test_the_deadline_holds_for_as_much_as_work_error_allows(error, on_time, caplog):
    cloud = SimulatedCloud([Market("west-a", up=()), Market("east-a", up=())], Workload(23 * HOUR))
    assert is_on_time(await finish(cloud, 20, 30, work_error=error)) == on_time
    assert ("The deadline is guaranteed for up to 23h of work." in caplog.messages) == on_time


async def test_a_job_that_never_saves_and_outlasts_its_estimate_is_left_to_finish():
    markets = [Market("west-a"), Market("east-a", 1.1)]
    never_saves = Workload(12 * HOUR, save_every=math.inf, saves_when_asked=False)
    cloud = SimulatedCloud(markets, never_saves, Forecast())
    journal = await finish(cloud, 10, 24, work_error=0.15)
    assert cloud.route == [("west-a", "spot")]
    assert is_on_time(journal)


async def test_a_tight_job_keeps_what_fits_says_so_and_still_uses_spot(caplog):
    cloud = SimulatedCloud([Market("west-a")], Workload(10 * HOUR), Forecast())
    journal = await finish(cloud, 10, 11.5, work_error=0.15)
    assert cloud.route == [("west-a", "spot")]
    assert is_on_time(journal)
    [warning] = [line for line in caplog.messages if "work_error" in line]
    assert warning == (
        "The window is too short for all of work_error=0.15. The deadline is guaranteed for up to "
        "10h 31m of work, not 11h 30m."
    )


async def test_a_restart_remembers_how_long_the_job_has_proved_to_be():
    workload = Workload(6 * HOUR, save_every=math.inf, saves_when_asked=False)
    cloud = SimulatedCloud([Market("west-a", up=((0, 5.1),))], workload)
    driver = cloud.drive(ticket := await cloud.submit(15, work_seconds=2 * HOUR, poll_seconds=120))
    await asyncio.sleep(5.5 * HOUR)
    driver.cancel()
    work = progress(await cloud.journal())
    assert work.done_seconds == 0
    assert work.left_seconds == pytest.approx(5 * HOUR, abs=300)
    await cloud.drive(ticket)
    # By `work` alone, it would have waited for spot until hour 12.
    assert cloud.workers[1].launched_at < 9 * HOUR


async def test_reported_progress_narrows_the_allowance_to_the_work_that_is_left():
    async def error_at_half(reports):
        cloud = SimulatedCloud([Market("west-a")], Workload(4 * HOUR, reports_fraction=reports))
        driver = cloud.drive(await cloud.submit(work_error=0.15, poll_seconds=120))
        await asyncio.sleep(2.1 * HOUR)
        error_seconds = progress(await cloud.journal()).error_seconds
        await driver
        return error_seconds

    first = asyncio.create_task(error_at_half(False))
    assert await error_at_half(True) == pytest.approx(0.15 * 2 * HOUR, rel=0.05)
    assert await first == pytest.approx(0.15 * 4 * HOUR)


async def test_earlier_runs_that_agree_narrow_the_allowance():
    cloud, kept_hours = SimulatedCloud(DRY, Workload(2 * HOUR)), []
    for extra_seconds, name in enumerate("abcd"):
        cloud.workload = Workload(2 * HOUR + extra_seconds)
        journal = await run_named(cloud, name, work_hours=2, deadline_hours=5, work_error=0.3)
        assert is_on_time(journal)
        kept_hours.append((journal.deadline.at - journal.results.finished_at) / HOUR)
    narrowed = [kept_hours[0] - hours for hours in kept_hours]
    assert narrowed == pytest.approx([0, 0, 0.3, 0.4], abs=0.04)
