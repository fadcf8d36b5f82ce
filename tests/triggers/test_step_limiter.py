import asyncio

import pytest

from airflow_skynomad.simulation.clock import run_virtually, virtual_now
from airflow_skynomad.triggers.step_limiter import StepLimiter


async def passes_at(wait):
    await wait()
    return round(virtual_now(), 3)


async def hog(seconds):
    """Keeps the loop for 50 ms at a time, as busy threads do."""
    while virtual_now() < seconds:
        asyncio.get_running_loop()._skipper.now += 0.05
        await asyncio.sleep(0)


def test_on_a_quiet_loop_one_job_goes_every_10_ms_and_steps_go_before_starts():
    async def main():
        limiter = StepLimiter()
        waits = [limiter.before_start] * 3 + [limiter.before_step] * 2
        return await asyncio.gather(*map(passes_at, waits))

    assert run_virtually(main()) == [0.01, 0.04, 0.05, 0.02, 0.03]


def test_no_job_goes_while_the_loop_lags():
    async def main():
        return await asyncio.gather(passes_at(StepLimiter().before_step), hog(3))

    assert run_virtually(main())[0] == pytest.approx(3, abs=0.1)


def test_a_loop_that_always_lags_holds_a_step_back_for_10_to_20_seconds():
    async def main():
        limiter = StepLimiter()
        return await asyncio.gather(hog(60), *(passes_at(limiter.before_step) for _ in range(50)))

    _, *times = run_virtually(main())
    assert min(times) >= 10
    assert max(times) < 20.5


def test_no_job_connects_until_a_crowd_has_arrived():
    async def main():
        limiter = StepLimiter()

        async def arrive(at):
            await asyncio.sleep(at)
            return await passes_at(limiter.before_connecting)

        return await asyncio.gather(*(arrive(n / 10) for n in range(11)))

    assert 1.25 < min(run_virtually(main())) < 1.52


def test_a_stall_of_the_loop_is_no_gap_between_arrivals():
    async def main():
        limiter = StepLimiter()
        first = asyncio.create_task(passes_at(limiter.before_connecting))
        await asyncio.sleep(0.01)
        asyncio.get_running_loop()._skipper.now += 0.3
        await asyncio.sleep(0.01)
        await limiter.before_connecting()
        return await first

    assert run_virtually(main()) > 0.32 + 0.25
