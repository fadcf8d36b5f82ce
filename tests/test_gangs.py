"""Jobs of two nodes on the embedded cloud: the real loop, real agents and real commands."""

import asyncio
import json
import sys

import psutil
import pytest

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.checkpoints.head import read_head
from airflow_skynomad.checkpoints.open import local_path
from airflow_skynomad.checkpoints.restore import restore_union
from airflow_skynomad.clouds.local.cloud import LocalCloud
from airflow_skynomad.markets.market import ZoneTrace
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Result, Try
from airflow_skynomad.scheduler.storage.buckets import real_world

# Rank 1 saves late in each step, so its save is closer in time to rank 0's next than to its own.
TRAINER = """
import json, os, shutil, signal, socket, sys, time
from pathlib import Path
layout, notes = sys.argv[1], Path(sys.argv[2])
rank = int(os.environ["SKYNOMAD_NODE_RANK"])
ckpt, out = Path(os.environ["SKYNOMAD_CHECKPOINT_DIR"]), Path(os.environ["SKYNOMAD_OUTPUT_DIR"])
asked = []
signal.signal(signal.SIGTERM, lambda *_: asked.append(1))
address = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
if rank == 0:
    peer = socket.create_server(address).accept()[0]
else:
    while (peer := socket.socket()).connect_ex(address):
        time.sleep(0.02)

def agree(flag):
    peer.sendall(bytes([flag]))
    return peer.recv(1)[0] or flag

def save(step):
    folder = ckpt / f"checkpoint-{step}" if "series" in layout else ckpt
    if rank == 0 or "sharded" in layout:
        time.sleep(0.25 * rank)
        folder.mkdir(exist_ok=True)
        (folder / "next.tmp").write_text(str(step))
        (folder / "next.tmp").replace(folder / (f"shard-{rank}" if "sharded" in layout else "all"))
        shutil.rmtree(ckpt / f"checkpoint-{step - 2}", ignore_errors=True)
        if "commit" in layout:
            Path(os.environ["SKYNOMAD_COMMIT_FILE"]).touch()

newest = max(ckpt.glob("checkpoint-*"), key=lambda p: int(p.name[11:]), default=ckpt)
found = {path.name: int(path.read_text()) for path in newest.iterdir()}
if found:
    (out / f"found-{rank}").write_text(json.dumps(found))
    (out / "clash").write_text(str(rank))
    time.sleep(0.5 * rank)
    sys.exit()
(notes / f"agent-{rank}").write_text(str(os.getppid()))
for step in range(1, 400):
    time.sleep(0.05 if "sharded" in layout else 0.3)
    save(step)
    if rank == 1 and (notes / "fail").exists():
        os._exit(7)
    if agree(bool(asked)):
        (notes / f"stopped-{rank}").write_text(str(step))
        break
"""

# Each rank writes an output at each step, and rank 0 alone keeps count. The first life never ends.
INDEXER = """
import itertools, os, sys, time
from pathlib import Path
notes, rank = Path(sys.argv[1]), int(os.environ["SKYNOMAD_NODE_RANK"])
ckpt, out = Path(os.environ["SKYNOMAD_CHECKPOINT_DIR"]), Path(os.environ["SKYNOMAD_OUTPUT_DIR"])
if (ckpt / "done").exists():
    (out / "done").write_text((ckpt / "done").read_text())
    sys.exit()
(notes / f"agent-{rank}").write_text(str(os.getppid()))
for step in itertools.count(1):
    (out / f"{step}-{rank}").write_text("0")
    (notes / f"{step}-{rank}").touch()
    time.sleep(0.2)
    while not (notes / f"{step}-{1 - rank}").exists():
        time.sleep(0.02)
    if rank == 0:
        (ckpt / "done.tmp").write_text(str(step))
        (ckpt / "done.tmp").replace(ckpt / "done")
"""


class Job:
    def __init__(self, root):
        self.root = root
        market = {"a": ZoneTrace("a", "r", "local", 600.0, 3.0, (2, 2), ((0.0, 1.0),))}
        self.cloud = LocalCloud(root, market)
        self.world = real_world([self.cloud], lambda _: None)
        self.store = self.cloud.store(self.cloud.regions[0])
        self.seen = {}

    async def start(self, *argv):
        # With no time to spare, the policy never waits before it launches again.
        spec = JobSpec(Program(argv), 600, cold_start_seconds=2, poll_seconds=0.3, num_nodes=2)
        self.ticket = await api.submit(
            self.world,
            JobId("here", "dag", "run", "task"),
            spec,
            deadline=lambda now: Deadline(now + 600, "a test"),
            attempt=Try(),
        )
        self.driving = asyncio.create_task(api.drive(self.world, self.ticket))

    async def train(self, layout):
        """Until three checkpoints have been published, each of them of one step."""
        await self.start(sys.executable, "-c", TRAINER, layout, str(self.root))
        async with asyncio.timeout(60):
            while len(self.seen) < 3:
                assert not self.driving.done(), self.driving.result()
                await asyncio.sleep(0.05)
                for checkpoint in self.head()[:1]:
                    self.seen[checkpoint] = self.seen.get(checkpoint) or self.steps(checkpoint)
        assert all(len(set(steps)) == 1 for steps in self.seen.values()), self.seen
        assert {len(steps) for steps in self.seen.values()} == {2 if "sharded" in layout else 1}

    def head(self):
        keys = [entry.key for entry in self.store.list("") if entry.key.endswith("head.json")]
        return read_head(self.store, min(keys)).checkpoints if keys else ()

    def steps(self, checkpoint):
        folder = self.root / f"seen-{len(list(self.root.glob('seen-*')))}"
        restore_union(self.store, checkpoint.manifests, folder)
        steps = {}
        for path in filter(lambda path: path.is_file(), folder.rglob("*")):
            steps[path.name] = max(steps.get(path.name, 0), int(path.read_text()))
        return list(steps.values())

    def agent(self, rank):
        return psutil.Process(int((self.root / f"agent-{rank}").read_text()))

    async def outcome(self):
        return await asyncio.wait_for(self.driving, 60)

    async def results(self):
        outcome = await self.outcome()
        assert outcome.result is Result.SUCCEEDED, outcome.message
        folder = local_path(outcome.summary["output_url"])
        return {path.name: json.loads(path.read_text()) for path in folder.iterdir()}


@pytest.fixture
async def job(tmp_path):
    job = Job(tmp_path)
    yield job
    job.driving.cancel()
    await api.cancel(job.world, job.ticket, "the test is over")


@pytest.mark.parametrize(
    "layout", ["sharded", "sharded commit", "sharded series", "sharded series commit", "rank 0"]
)
async def test_a_notice_to_one_node_makes_all_save_and_resume_from_that_step(job, layout):
    await job.train(layout)
    job.agent(1).terminate()
    results = await job.results()
    step = int((job.root / "stopped-0").read_text())
    found = {"shard-0": step, "shard-1": step} if "sharded" in layout else {"all": step}
    assert results == {"found-0": found, "found-1": found, "clash": 0}
    assert (await job.outcome()).summary["preemptions"] == 1


async def test_a_killed_node_costs_the_gang_only_its_unsaved_steps(job):
    await job.train("sharded")
    job.agent(1).kill()
    results = await job.results()
    step = results["found-0"]["shard-0"]
    assert step >= max(steps[0] for steps in job.seen.values())
    assert results["found-0"] == results["found-1"] == {"shard-0": step, "shard-1": step}


async def test_a_killed_node_costs_none_of_the_outputs_that_another_has_counted(job):
    await job.start(sys.executable, "-c", INDEXER, str(job.root))
    async with asyncio.timeout(60):
        while len(job.head()) < 2:
            assert not job.driving.done(), job.driving.result()
            await asyncio.sleep(0.05)
    job.agent(1).kill()
    results = await job.results()
    counted = {f"{step}-{rank}" for step in range(1, results["done"] + 1) for rank in (0, 1)}
    assert counted <= results.keys()


async def test_the_rank_that_failed_first_is_the_one_reported(job):
    await job.train("sharded")
    (job.root / "fail").touch()
    outcome = await job.outcome()
    assert outcome.result is Result.FAILED
    assert "rank 1, the command exited with code 7" in outcome.message
    assert len(set(job.steps(job.head()[0]))) == 1
    manifests = [e.key for e in job.store.list("") if e.key.endswith("manifest.json")]
    assert not set(next(iter(job.seen)).manifests) & set(manifests)


async def test_a_rank_that_only_lost_its_peer_is_not_blamed_for_exiting_sooner(job):
    script = f"""
        touch {job.root}/up-$SKYNOMAD_NODE_RANK
        until [ -e {job.root}/up-0 -a -e {job.root}/up-1 ]; do sleep 0.02; done
        if [ $SKYNOMAD_NODE_RANK = 0 ]; then echo Connection reset by peer; sleep 0.2; exit 1; fi
        sleep 0.23; exit 7
    """
    await job.start("bash", "-c", script)
    assert "rank 1, the command exited with code 7" in (await job.outcome()).message


async def test_checkpoints_are_the_result_only_if_no_node_wrote_output(job):
    await job.start("bash", "-c", 'echo 5 > "$SKYNOMAD_CHECKPOINT_DIR/part-$SKYNOMAD_NODE_RANK"')
    assert await job.results() == {"part-0": 5, "part-1": 5}


async def test_one_node_with_output_keeps_the_checkpoints_of_all_out_of_the_result(job):
    command = """echo 5 > "$SKYNOMAD_CHECKPOINT_DIR/state"
    [ $SKYNOMAD_NODE_RANK = 0 ] || { sleep 1; echo 6 > "$SKYNOMAD_OUTPUT_DIR/late"; }"""
    await job.start("bash", "-c", command)
    assert await job.results() == {"late": 6}
