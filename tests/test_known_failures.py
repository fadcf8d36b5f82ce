"""Failures that other spot launchers are known for, each through the real loop."""

import asyncio
import logging
import math
import resource

import psutil
import pytest

from airflow_skynomad.agent.protocol import Stage, Status
from airflow_skynomad.checkpoints.records import encode
from airflow_skynomad.clouds.interface import State
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Result
from tests.fakes.embedded import EmbeddedJob
from tests.fakes.simulated import HOUR, Market, SimulatedCloud, Workload
from tests.fakes.virtual import virtually

FIRST_MACHINE = 'mkdir "$ROOT/been here" 2>/dev/null'
STATE = '"$SKYNOMAD_CHECKPOINT_DIR/state"'
COMMIT = 'touch "$SKYNOMAD_COMMIT_FILE"'


@pytest.fixture(autouse=True)
def _task_log_is_captured(caplog):
    caplog.set_level(logging.INFO, "airflow_skynomad")


@pytest.fixture
def cloud():
    return SimulatedCloud([Market("west-a"), Market("east-a", 2.0)], Workload(seconds=3 * HOUR))


@pytest.fixture
def job(tmp_path, caplog):
    return EmbeddedJob(tmp_path, caplog)


async def an_hour_in(cloud):
    """Its checkpoints then hold 3,000 and 2,400 seconds of work."""
    driver = cloud.drive(await cloud.submit())
    await asyncio.sleep(HOUR)
    return driver


@pytest.mark.parametrize("machine_exists", [False, True])
@virtually
async def test_a_cancel_during_recovery_does_not_leave_the_new_machine(cloud, machine_exists):
    ticket, launch = await cloud.submit(), cloud.launch

    async def launch_and_cancel(request):
        if machine_exists:
            await launch(request)
        await api.cancel(cloud.world(), ticket, "marked failed")
        await launch(request)

    driver = cloud.drive(ticket)
    await asyncio.sleep(HOUR)
    cloud.launch = launch_and_cancel
    cloud.workers[0].end(State.PREEMPTED)
    assert (await driver).result is Result.CANCELLED
    assert (len(cloud.workers), cloud.alive) == (2, [])
    assert (await cloud.journal()).saved[0].checkpoint.work_seconds == 3000


@virtually
async def test_a_launch_that_reports_an_error_though_the_machine_exists_makes_no_second(cloud):
    launch = cloud.launch

    async def launch_and_time_out(request):
        await launch(request)
        raise TimeoutError

    cloud.launch = launch_and_time_out
    assert (await cloud.run()).result is Result.SUCCEEDED
    assert (cloud.route, cloud.alive) == ([("west-a", "spot")], [])


@virtually
async def test_an_error_in_clean_up_does_not_fail_a_finished_job(cloud, caplog):
    def refuse(*arguments):
        raise ConnectionError

    store = cloud.stores[cloud.regions[0]]
    cloud.terminate = store.delete = refuse
    cloud.secrets["token"] = "hunter2"
    outcome = await asyncio.wait_for(cloud.run(secrets={"TOKEN": "token"}), 5 * HOUR)
    assert outcome.result is Result.SUCCEEDED
    assert not any(b"hunter2" in store.get(entry.key) for entry in store.list(""))
    assert cloud.output.get("work") == b"10800"
    assert "has not confirmed that the machine in west-a ended" in caplog.text


@pytest.mark.parametrize("with_notice", [True, False])
async def test_a_preemption_during_setup_is_not_the_users_error(job, with_notice):
    async with job.running("true", f"if {FIRST_MACHINE}; then echo installing; sleep 120; fi"):
        await job.until_logged("| installing")
        job.preempt(with_notice)
        outcome = await job.outcome()
    assert (outcome.result, outcome.summary["preemptions"]) == (Result.SUCCEEDED, 1)


@pytest.mark.parametrize("stage", [Stage.FAILED, Stage.BROKEN])
@pytest.mark.parametrize(("notice", "result"), [(True, Result.SUCCEEDED), (False, Result.FAILED)])
@virtually
async def test_only_a_notice_excuses_what_a_dying_machine_reports(cloud, stage, notice, result):
    def die_in_setup(machine):
        if machine.request.boot and len(cloud.workers) <= 4:
            status = Status(stage, 1.0, notice=notice, detail="the setup was killed by SIGTERM")
            machine.store.put(machine.request.boot.mailbox.status(0), encode(status))
            machine.end(State.PREEMPTED)

    cloud.on_launch = die_in_setup
    assert (await cloud.run()).result is result


@pytest.mark.parametrize(
    ("broken", "message"),
    [
        ({"setup": "echo no such package; exit 4"}, "code 4.\nIts last lines:\nno such package"),
        ({"image": "missing"}, "the image missing cannot be pulled: manifest unknown"),
    ],
)
async def test_a_broken_setup_or_image_is_not_retried(job, monkeypatch, broken, message):
    (job.root / "docker").write_text("#!/bin/sh\necho manifest unknown >&2; exit 1")
    (job.root / "docker").chmod(0o755)
    monkeypatch.setenv("PATH", str(job.root), prepend=":")
    async with job.running("true", **broken):
        outcome = await job.outcome()
    assert (outcome.result, len(job.machines)) == (Result.FAILED, 1)
    assert message in outcome.message


@virtually
async def test_machines_that_never_boot_are_not_launched_for_ever(cloud):
    cloud.workload.boot_seconds = 100 * HOUR
    assert "3 machines in a row" in (await cloud.run()).message
    assert (len(cloud.workers), cloud.alive) == (3, [])


@virtually
async def test_a_boot_failure_that_looks_like_a_preemption_ends_on_on_demand(cloud, caplog):
    async def list_only_the_living(job, region):
        return [each for each in cloud.listing(job, region, math.inf) if each.state is State.ALIVE]

    cloud.machines, cloud.workload.boot_seconds = list_only_the_living, HOUR
    cloud.on_launch = lambda m: asyncio.get_running_loop().call_later(300, m.end, State.ENDED)
    assert "3 machines in a row" in (await cloud.run(deadline_hours=4)).message
    assert [mode for _, mode in cloud.route][-4:] == ["spot", *["on_demand"] * 3]
    assert "was gone before it reported" in caplog.text


@pytest.mark.parametrize("cause", ["a preemption that the cloud hides", "expired credentials"])
@virtually
async def test_a_machine_that_falls_silent_is_warned_of_and_replaced(cloud, caplog, cause):
    driver = await an_hour_in(cloud)
    if cause == "expired credentials":
        cloud.workers[0].has_bucket = lambda: False
    else:
        cloud.workers[0].is_hung = True
    assert (await driver).summary["deadline_met"]
    assert cloud.workers[0].ended_at < HOUR + 240
    assert cloud.workers[1].restored_seconds == 3000
    assert "Lost the machine in west-a: its heartbeat stopped" in caplog.messages


async def test_a_full_disk_is_warned_of_each_time(job, caplog):
    save = f"head -c 500000 /dev/urandom > {STATE}.tmp; mv {STATE}.tmp {STATE}; {COMMIT}"
    async with job.running(f"echo agent $PPID; while :; do {save}; sleep 0.3; done"):
        await job.until_logged("| agent")
        agent = psutil.Process(int(caplog.text.partition("| agent ")[2].split()[0]))
        room = agent.rlimit(resource.RLIMIT_FSIZE)
        # On `Local` the bucket is on the same disk, so the copy or the upload may be first to fail.
        full, mended = "File too large", "warning no longer holds"
        for _ in range(2):
            for limit, text in [((100_000, room[1]), full), (room, mended)]:
                before = caplog.text.count(text)
                agent.rlimit(resource.RLIMIT_FSIZE, limit)
                await job.until_logged(text, before + 1)
    assert {r.levelname for r in caplog.records if full in r.message} == {"WARNING"}


async def test_uploads_that_the_bucket_refuses_are_warned_of_and_go_on_afterwards(job, caplog):
    async with job.running(f"echo 1 > {STATE}; {COMMIT}; sleep 120"):
        obstacle = f"{(await job.journal()).prefix}snapshots"
        job.store.put(obstacle, b"a file where the folder must go")
        await job.until_logged("is failing, and the machine keeps trying")
        job.store.delete([obstacle])
        await job.until_saved()
        await job.until_logged("warning no longer holds")
    assert len(job.machines) == 1


@pytest.mark.parametrize("with_notice", [True, False])
async def test_a_half_written_checkpoint_is_not_restored(job, caplog, with_notice):
    first = f"""
        echo whole and sound > {STATE}; {COMMIT}
        until [ -e "$ROOT/go" ]; do sleep 0.05; done
        exec 3> {STATE}; echo half >&3; echo writing; sleep 120
    """
    async with job.running(f"if {FIRST_MACHINE}; then {first} fi; echo found $(cat {STATE})"):
        await job.until_saved()
        (job.root / "go").touch()
        await job.until_logged("| writing")
        job.preempt(with_notice)
        await job.outcome()
    assert "| found whole and sound" in caplog.messages


async def test_a_real_agent_falls_back_from_a_corrupt_checkpoint(job, caplog):
    first = f"""
        echo older > {STATE}; {COMMIT}
        trap 'echo newer > {STATE}; {COMMIT}; exit' TERM; sleep 120 & wait
    """
    setup = 'test ! -e "$ROOT/hold" || echo held; while [ -e "$ROOT/hold" ]; do sleep 0.05; done'
    async with job.running(f"if {FIRST_MACHINE}; then {first} fi; cat {STATE}", setup):
        await job.until_saved()
        (job.root / "hold").mkdir()
        job.preempt(with_notice=True)
        await job.until_logged("| held")
        await job.until_logged("Preempted")
        [blob] = [p for p in job.store.root.rglob("snapshots/*/0") if p.read_text() == "newer\n"]
        blob.write_text("never\n")
        (job.root / "hold").rmdir()
        assert (await job.outcome()).result is Result.SUCCEEDED
    assert "| older" in caplog.messages
    assert "Falling back to the one before" in caplog.text


@pytest.mark.parametrize("region", ["west-a", "east-a"])
@pytest.mark.parametrize("damage", ["altered", "missing"])
@virtually
async def test_a_corrupt_checkpoint_gives_way_to_the_one_before(cloud, caplog, region, damage):
    driver = await an_hour_in(cloud)
    newest = (await cloud.journal()).saved[0]
    store, blob = cloud.stores[newest.region], newest.checkpoint.manifests[0][:-8] + "blob"
    store.put(blob, b"9" * 100) if damage == "altered" else store.delete([blob])
    for market in cloud.markets.values():
        market.up = market.up if market.name == region else ()
    cloud.workers[0].end(State.PREEMPTED)
    assert (await driver).result is Result.SUCCEEDED
    assert (cloud.route[-1][0], cloud.workers[-1].restored_seconds) == (region, 2400)
    assert caplog.text.count("Falling back to the one before") == 1


async def test_the_last_lines_of_a_machine_with_notice_arrive(job, caplog):
    first = "trap 'seq 3; printf unfinished; exit' TERM; echo working; sleep 120 & wait"
    async with job.running(f"if {FIRST_MACHINE}; then {first}; fi"):
        await job.until_logged("| working")
        job.preempt(with_notice=True)
        await job.outcome()
    said = [line[2:] for line in caplog.messages if line.startswith("| ")]
    assert said == ["working", "1", "2", "3", "unfinished"]


@virtually
async def test_lines_sent_after_the_last_heartbeat_arrive_without_notice(cloud, caplog):
    driver = await an_hour_in(cloud)
    machine = cloud.workers[0]
    machine.store.put(machine.request.boot.mailbox.log(0, 0), b"last words\n")
    machine.end(State.PREEMPTED)
    await driver
    assert caplog.messages.count("| last words") == 1
