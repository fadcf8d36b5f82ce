"""Tests gangs on the embedded cloud whose nodes leave daemons running or have named folders."""

import asyncio

import pytest

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.checkpoints.open import local_path
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Result, Try
from tests.test_gangs import Job

# Rank 1's daemon answers one question, which rank 0 asks well after that command has exited.
SERVER = """until [ -e "$NOTES/asked" ]; do sleep 0.05; done
echo 42 > "$SKYNOMAD_OUTPUT_DIR/answer"; touch "$NOTES/answered"; exec sleep 100"""
HEAD_AND_WORKER = """
if [ $SKYNOMAD_NODE_RANK = 1 ]; then
  setsid bash -c "$SERVER" &
  echo $! > "$NOTES/pid"; mv "$NOTES/pid" "$NOTES/daemon"; exit
fi
until [ -e "$NOTES/daemon" ]; do sleep 0.05; done
sleep 2; touch "$NOTES/asked"
until [ -e "$NOTES/answered" ]; do kill -0 $(cat "$NOTES/daemon") || exit 9; sleep 0.05; done
"""


class Gang(Job):
    async def run(self, command, env=(), **fields):
        env = {"NOTES": str(self.root), **dict(env)}
        program = Program(("bash", "-c", command), env=env, **fields)
        self.ticket = await api.submit(
            self.world,
            JobId("here", "dag", "run", "task"),
            JobSpec(program, 600, cold_start_seconds=2, poll_seconds=0.3, num_nodes=2),
            deadline=lambda now: Deadline(now + 600, "a test"),
            attempt=Try(),
        )
        self.driving = asyncio.create_task(api.drive(self.world, self.ticket))

    async def until_saved(self):
        async with asyncio.timeout(60):
            while not self.head():
                assert not self.driving.done(), self.driving.result()
                await asyncio.sleep(0.05)


@pytest.fixture
async def gang(tmp_path):
    gang = Gang(tmp_path)
    yield gang
    gang.driving.cancel()
    await api.cancel(gang.world, gang.ticket, "the test is over")


async def test_a_daemon_lives_until_the_gang_has_finished_and_its_output_is_delivered(gang):
    await gang.run(HEAD_AND_WORKER, {"SERVER": SERVER})
    assert await gang.results() == {"answer": 42}


async def test_a_head_that_fails_ends_the_workers_daemon_and_is_reported(gang):
    await gang.run(HEAD_AND_WORKER + "exit 7", {"SERVER": SERVER})
    outcome = await gang.outcome()
    assert outcome.result is Result.FAILED
    assert "rank 0, the command exited with code 7" in outcome.message


async def test_a_daemons_saves_are_resumed_and_each_node_delivers_its_own_shard(gang):
    command = """shard=out/saves/shard-$SKYNOMAD_NODE_RANK
    if [ -e $shard ]; then echo $(($(cat out/saves/shard-0) + 1)) > next; mv next $shard; exit; fi
    echo $PPID > "$NOTES/agent-$SKYNOMAD_NODE_RANK"
    save() {
      sleep 1; mkdir next; echo 5 > next/${shard##*/}; rmdir out/saves; mv next out/saves
      touch "$SKYNOMAD_COMMIT_FILE"
    }
    if [ $SKYNOMAD_NODE_RANK = 0 ]; then save; sleep 100; else { save; sleep 100; } & fi"""
    await gang.run(command, checkpoint_dir="out/saves", output_dir="out")
    await gang.until_saved()
    gang.agent(1).terminate()
    outcome = await gang.outcome()
    assert outcome.result is Result.SUCCEEDED, outcome.message
    saves = local_path(outcome.summary["output_url"]) / "saves"
    assert {p.name: p.read_text() for p in saves.iterdir()} == {"shard-0": "6\n", "shard-1": "6\n"}
