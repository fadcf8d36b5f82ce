"""The time that the guarantee keeps for moving inputs and outputs."""

import pytest

from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.state.inputs import Input, Listing
from airflow_skynomad.scheduler.state.journal import Move, Outputs
from airflow_skynomad.scheduler.state.moves import delivery_seconds, move_seconds
from airflow_skynomad.scheduler.state.progress import Progress
from tests.fakes.simulated import Market, SimulatedCloud


async def new_journal():
    cloud = SimulatedCloud([Market("west-a", 1.0)])
    await cloud.submit()
    return await cloud.journal()


async def test_the_estimate_of_a_move_counts_objects_until_one_has_been_measured():
    journal = await new_journal()
    here, there = Region("aws", "a", "us-west-2"), Region("gcp", "b", "us-central1")
    listing = Listing("s3://lake", "", 1_000_000, 1000, is_signable=True, request_seconds=0.256)
    journal.inputs = [Input("images", "s3://lake", here, 100 * 10**9, listing=listing)]
    # 500 s for the bytes. 128 requests at once make 2,000 s, and twice that for a pull.
    assert move_seconds(journal, 0, [here], 0.2) == pytest.approx(2500)
    assert move_seconds(journal, 0, [here, there], 0.2) == pytest.approx(4500)
    journal.cold_starts_seconds = [300.0]
    journal.largest_move = Move(100 * 10**9, 1300.0, object_seconds=4000.0)
    assert move_seconds(journal, 0, [here, there], 0.2) == pytest.approx(1000)


async def test_the_outputs_that_are_still_to_come_count_in_the_time_to_deliver():
    journal = await new_journal()
    work = Progress(1000.0, 1000.0, 10_000.0, error_seconds=0.0, reached_seconds=1000.0)
    assert delivery_seconds(journal, work, 0.2) == 0
    journal.outputs = Outputs(1000, 10**8, 100.0), Outputs(10_000, 10**9, 1000.0)
    assert delivery_seconds(journal, work, 0.2) == pytest.approx(5 + 100_000 * 0.004)
