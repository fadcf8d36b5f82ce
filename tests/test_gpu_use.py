"""The real loop and real agents, with a stand-in for `nvidia-smi` that follows its manual."""

import asyncio
import logging
import os
from types import SimpleNamespace

import pytest

from airflow_skynomad.agent.protocol import GpuReading
from airflow_skynomad.page.from_journal import view_of
from airflow_skynomad.page.render import run_page
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.state.gpu_use import GpuUse
from airflow_skynomad.triggers import metrics
from tests.fakes.embedded import EmbeddedJob

ROWS = "NVIDIA L4, 90, 11517, 23034, 0\nNVIDIA L4, 0, 3, 23034, [N/A]"
ECC = "RuntimeError: CUDA error: uncorrectable ECC error encountered"
LOST = "Unable to determine the device handle for GPU0000:00:1E.0: Unknown Error"


@pytest.fixture
def job(tmp_path, caplog, monkeypatch):
    """Its command can change what `nvidia-smi` does by writing $ROOT/says."""
    caplog.set_level(logging.INFO, "airflow_skynomad")
    (tmp_path / "bin").mkdir()
    program, says = tmp_path / "bin/nvidia-smi", tmp_path / "says"
    program.write_text(f"#!/bin/sh\nif [ -e {says} ]; then . {says}; else echo '{ROWS}'; fi\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{program.parent}{os.pathsep}{os.environ['PATH']}")
    return EmbeddedJob(tmp_path, caplog)


@pytest.fixture
def run(job):
    async def outcome_of(command):
        async with job.running(f"SAYS=$ROOT/says\n{command}"), asyncio.timeout(100):
            return await job.outcome(), await job.journal()

    return outcome_of


async def test_use_is_in_the_summary_the_result_and_the_page(run, caplog):
    outcome, journal = await run("sleep 2")
    assert outcome.summary["gpu_utilization_percent"] == 45
    assert outcome.summary["gpu_peak_memory_gb"] == 11.2
    assert "2 x NVIDIA L4, 45% busy on average" in caplog.text
    assert "45% busy on average" in run_page(view_of(journal))


async def test_use_is_in_the_metrics(job, monkeypatch):
    sent, gauges = {}, metrics.Gauges()
    monkeypatch.setattr(
        metrics,
        "Stats",
        SimpleNamespace(gauge=lambda name, value, tags: sent.update({name: value})),
    )
    async with job.running("sleep 99"), asyncio.timeout(60):
        while "skynomad.gpu_memory_gb" not in sent:
            gauges.update(await job.journal())
            await asyncio.sleep(0.1)
    assert sent["skynomad.gpu_utilization_percent"] == 45
    assert sent["skynomad.gpu_memory_gb"] == 11517 / 1024


@pytest.mark.parametrize(
    "failure",
    [
        f"echo '{ECC}'; exit 1",
        f"trap 'rm $SAYS; exit' TERM; echo 'echo {LOST}; exit 15' > $SAYS; sleep 99 & wait",
    ],
    ids=["it fails", "it hangs"],
)
async def test_a_job_whose_gpu_fails_goes_on_from_its_checkpoint(run, failure):
    outcome, journal = await run(f"""
        [ -e $SKYNOMAD_CHECKPOINT_DIR/state ] && exit
        touch $SKYNOMAD_CHECKPOINT_DIR/state; cat $SKYNOMAD_COMMIT_PIPE; sleep 1
        {failure}
    """)
    assert (outcome.result, len(journal.past)) == (Result.SUCCEEDED, 2)


async def test_the_moves_are_bounded(run):
    outcome, journal = await run(f"echo '{ECC}'; exit 1")
    assert (outcome.result, len(journal.past)) == (Result.FAILED, 4)
    assert "ECC" in outcome.message


async def test_a_fault_of_the_program_is_no_reason_to_move(run):
    outcome, journal = await run("echo 'CUDA error: an illegal memory access (Xid 31)'; exit 1")
    assert (outcome.result, len(journal.past)) == (Result.FAILED, 1)


@pytest.mark.parametrize(
    ("percents", "mib", "advice"),
    [
        ([0, 0], 3, "never used a GPU"),
        ([95, 0], 70_000, "only 1 of the machine's 2 GPUs"),
        ([20, 10], 70_000, "idle 85% of the time"),
        ([95, 95], 18_000, 'gpus="24GB+:2"'),
        ([95, 95], 60_000, None),
    ],
)
def test_advice(percents, mib, advice):
    use = GpuUse("A100", 2, 80.0)
    for _ in range(10):
        assert use.advice() is None
        use.add([GpuReading("A100", each, mib, mib, 81_920) for each in percents])
    assert advice in use.advice() if advice else use.advice() is None
