"""The PyTorch examples' own operators, through two preemptions and two moves on `Local`."""

import asyncio
import filecmp
import json
import logging
import os
import re
import runpy
import shutil
import time

import pytest

from airflow_skynomad.checkpoints.folder import FolderStore
from airflow_skynomad.checkpoints.head import read_head
from airflow_skynomad.checkpoints.open import local_path
from airflow_skynomad.clouds.local.machine import End, Machine
from airflow_skynomad.scheduler.act import orders
from demo import machines
from demo.reference import EXAMPLES
from tests.end_to_end.conftest import write_trace
from tests.operators.tries import TaskTry, first_event, interrupt

TORCH_BIN = EXAMPLES.parent / ".venv-torch/bin"
ZONES = ["west-a", "east-a", "north-a"]
ENDLESS = 1_000_000

pytestmark = pytest.mark.timeout(1200)


@pytest.fixture
def folder(tmp_path, monkeypatch, caplog):
    assert (TORCH_BIN / "torchrun").exists(), "Run these tests with `make test-slow`."
    caplog.set_level(logging.INFO, "airflow_skynomad")
    monkeypatch.setenv("AIRFLOW__SKYNOMAD__DEPLOYMENT", "tests")
    monkeypatch.setenv("SKYNOMAD_DEMO_FOLDER", str(tmp_path))
    monkeypatch.setenv("SKYNOMAD_DEMO_TRACE", str(tmp_path / "trace"))
    monkeypatch.setattr(orders, "FIRST_SAVE_HOURS", 10 / 3600)
    yield tmp_path
    machines.power_off(tmp_path)
    shutil.rmtree(tmp_path / "cloud/buckets", ignore_errors=True)  # Gigabytes.


def offer_spot_only_in(zone, folder):
    """A trigger reads the market as it starts, so this holds from the next one on."""
    shutil.rmtree(folder / "trace", ignore_errors=True)
    write_trace(folder / "trace", {each: ([2 * (each == zone)] * 10, 0.5, 40) for each in ZONES})


def defer(example, steps, run_id):
    path = EXAMPLES / f"{example}.py"
    (task,) = runpy.run_path(str(path))["dag"].tasks
    task.dag.fileloc = str(path)
    task.env = task.env | {
        "PATH": f"{TORCH_BIN}{os.pathsep}{os.environ['PATH']}",
        "OMP_NUM_THREADS": "1",
        "HF_HUB_DISABLE_TELEMETRY": "1",
    }
    attempt = TaskTry(task, run_id=run_id)
    attempt.context["params"] = {"steps": steps}
    return attempt.defer()


async def drive_until(attempt, condition):
    driving = asyncio.create_task(first_event(attempt.trigger()))
    while not condition():
        assert not driving.done(), driving.result()
        await asyncio.sleep(0.1)
    await interrupt(driving)


def running_machine(folder):
    every = map(Machine, (folder / "cloud/machines").iterdir())
    (machine,) = (each for each in every if not each.record().is_probe and not each.end())
    return machine


def has_published(folder):
    store = FolderStore(folder / "cloud/buckets")
    heads = (folder / "cloud/buckets").glob("**/head.json")
    keys = (str(head.relative_to(folder / "cloud/buckets")) for head in heads)
    return any(each.work_seconds for key in keys for each in read_head(store, key).checkpoints)


def has_timed_a_save(folder):
    (journal,) = (folder / "cloud/buckets").glob("**/journal.json")
    return json.loads(journal.read_text()).get("save_seconds") is not None


@pytest.mark.parametrize(
    ("example", "nodes", "weights"),
    [("huggingface_finetune", 1, "model.safetensors"), ("torchrun_ddp", 2, "model.pt")],
)
def test_a_preempted_example_ends_with_the_weights_of_an_undisturbed_one(
    example, nodes, weights, folder, caplog
):
    def logged(words):
        return [int(step) for step in re.findall(rf"{words} step (\d+)", caplog.text)]

    # Each machine reads its last step from a file, so the job cannot finish before its preemptions.
    steps = folder / "steps"
    steps.write_text(str(ENDLESS))
    offer_spot_only_in("west-a", folder)
    attempt = defer(example, f'$(until grep -s . "{steps}"; do sleep 0.1; done)', "preempted")

    # Without warning: only a checkpoint that the agent asked for survives.
    asyncio.run(drive_until(attempt, lambda: has_timed_a_save(folder) and has_published(folder)))
    running_machine(folder).destroy(End(time.time(), preempted=True))
    offer_spot_only_in("east-a", folder)
    asyncio.run(drive_until(attempt, lambda: len(logged("Starting from")) == 2 * nodes))

    # With notice: the job saves on SIGTERM.
    steps.unlink()
    running_machine(folder).notice.touch()
    offer_spot_only_in("north-a", folder)
    asyncio.run(drive_until(attempt, lambda: logged("saved")))
    (saved,) = logged("saved")
    steps.write_text(str(saved + 5))
    summary = attempt.finish()

    starts = logged("Starting from")
    requested = starts[nodes]
    assert 0 < requested < saved
    assert starts == [0] * nodes + [requested] * nodes + [saved] * nodes
    assert (summary["preemptions"], summary["migrations"]) == (2, 2)

    undisturbed = defer(example, saved + 5, "undisturbed").finish()
    assert undisturbed["preemptions"] == 0
    files = [local_path(each["output_url"]) / weights for each in (summary, undisturbed)]
    assert files[0] != files[1]
    assert filecmp.cmp(*files, shallow=False)
