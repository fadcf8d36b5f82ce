"""A whole job, through the real hook, clients, startup script and agent."""

import asyncio

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.connections import connect
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Result, Try

# The first machine saves 20 when it is told to stop. The one that finds that adds 22.
JOB = """
saved=$SKYNOMAD_CHECKPOINT_DIR/sum
if [ -f $saved ]; then echo $(($(cat $saved) + 22)) > $SKYNOMAD_OUTPUT_DIR/sum; exit; fi
trap 'echo 20 > $saved; exit' TERM
touch $STARTED
sleep 600 & wait
"""


async def test_a_preempted_job_finishes_in_another_region(gcp, tmp_path):
    gcp.set_spot_price("us-central1", 0.2)
    started = tmp_path / "started"
    world = await asyncio.to_thread(connect, [gcp.placement()])
    program = Program(("bash", "-c", JOB), env={"STARTED": str(started)})
    output = gcp.new_store("results")
    spec = JobSpec(program, 3600, 5, poll_seconds=0.5, output_url=output.url)
    # With so little slack the job moves at once, rather than wait for the cheaper region.
    ticket = await api.submit(
        world,
        JobId("test", "dag", "run", "task"),
        spec,
        deadline=lambda now: Deadline(now + 4800, "a test"),
        attempt=Try(),
    )
    async with asyncio.timeout(120):
        driver = asyncio.create_task(api.drive(world, ticket))
        while not (started.exists() or driver.done()):
            await asyncio.wait([driver], timeout=0.1)
        gcp.set_capacity("us-central1", False)
        gcp.preempt(notice_seconds=15)
        outcome = await driver

    assert outcome.result is Result.SUCCEEDED, outcome.message
    assert output.get("sum") == b"42\n"
    assert (outcome.summary["preemptions"], outcome.summary["migrations"]) == (1, 1)
    assert not gcp.alive
