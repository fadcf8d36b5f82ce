import asyncio

import pytest

from airflow_skynomad.simulation.clock import run_virtually, virtual_now


def test_sleepers_wake_in_order_at_their_virtual_times():
    woken = []

    async def sleep(seconds):
        await asyncio.sleep(seconds)
        woken.append(virtual_now())

    async def main():
        await asyncio.gather(sleep(365 * 86_400), sleep(0.1), sleep(60))

    run_virtually(main())
    assert woken == pytest.approx([0.1, 60, 31_536_000])


def test_a_deadlock_is_an_error_instead_of_a_hang():
    with pytest.raises(RuntimeError, match="waiting for another"):
        run_virtually(asyncio.Event().wait())
